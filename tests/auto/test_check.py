"""The check on fresh rows, with emulators whose faults are known."""

import pytest
import torch

from tests.emulators.rows import draws, rows_of
from torchvbsl.auto.check import check
from torchvbsl.emulators import Emulator

POSTERIOR = draws(2048, 1, sd=1.0)


class Gaussian(Emulator):
    """The simulator is `theta + noise`, so it is right with no offset and an sd of 1."""

    def __init__(self, offset=0.0, sd=1.0):
        unconstrained = draws(100, 0)
        super().__init__(rows_of(unconstrained, unconstrained, [0.0, 0.0]))
        self.offset, self.sd = torch.tensor([offset, 0.0]), sd

    def log_prob(self, unconstrained, summaries):
        return -0.5 * ((summaries - unconstrained - self.offset) / self.sd).square().sum(-1)


def judged(emulator, seed=2):
    unconstrained = draws(2400, seed)
    return check(
        emulator, unconstrained, unconstrained + torch.randn_like(unconstrained), POSTERIOR, lambda: None
    )


def passes(found):
    return found.passes(torch.zeros(4), 0.07)


def test_a_sound_emulator_passes_and_its_shifts_have_the_stated_error():
    found = [judged(Gaussian(), seed) for seed in range(20)]
    assert all(map(passes, found))
    assert torch.stack([f.shift / f.shift_error for f in found]).std() == pytest.approx(1, abs=0.3)


def test_an_offset_is_measured_as_the_shift_that_would_undo_it():
    found = judged(Gaussian(offset=0.4))
    assert not passes(found)
    assert found.shift[:2].tolist() == pytest.approx([0.4, 0.0], abs=0.1)


@pytest.mark.parametrize("sd", [0.6, 1.6])
def test_a_wrong_width_is_refused_and_scores_lower(sd):
    found = judged(Gaussian(sd=sd))
    lead, error = judged(Gaussian()).lead(found)
    assert not passes(found) and lead > 3 * error
    assert (found.shift[2:] * (1 - sd) > 0).all()
