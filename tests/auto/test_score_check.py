"""The check for a product, on normal trials whose emulator is wrong by a known amount."""

import pytest
import torch
from torch.distributions import Normal

from torchvbsl.auto.score_check import check_scores


class Biased:
    def __init__(self, count, bias, sd):
        self.factors, self.replicates, self.bias, self.sd = count, count, bias, sd

    def log_prob_table(self, unconstrained, summaries):
        return Normal(unconstrained.mT + self.bias, self.sd).log_prob(summaries)


@pytest.mark.parametrize(
    ("count", "bias", "sd", "shift", "passes"),
    [
        (400, 0.0, 1.0, 0.0, True),
        (4, 0.03, 1.0, -0.06, True),
        (400, 0.03, 1.0, -0.6, False),
        (400, 0.0, 0.8, 0.0, False),
    ],
)
def test_a_bias_counts_by_the_number_of_trials(count, bias, sd, shift, passes):
    torch.manual_seed(0)
    draws, unconstrained = (torch.randn(n, 1).double() * sd / count**0.5 for n in (2000, 80_000))
    summaries = unconstrained + torch.randn_like(unconstrained)
    found = check_scores(Biased(count, bias, sd), unconstrained, summaries, draws, lambda: None)
    assert abs(found.shift[0] - shift) < 3 * found.shift_error[0]
    assert found.passes(torch.zeros(2), 0.07) == passes
