"""Groups in one model, and estimators, on the command line."""

from pathlib import Path

import pytest

from tests.cli.test_command import CUSTOM, assert_exact, summary

POOLED = """
import torch, torchvbsl
from torch.distributions import Normal

trials = True
prior = {"mu": Normal(0.0, 1.0), "level": torchvbsl.per_group(lambda mu: Normal(mu, 1.0))}


def simulator(theta):
    return theta + torch.randn_like(theta)
"""


@pytest.mark.slow
def test_a_per_group_prior_pools_the_groups_of_a_table(command):
    Path("model.py").write_text(POOLED)
    Path("y.csv").write_text("site,y\nnorth,2.0\nsouth,-1.0\nnorth,1.0\nsouth,0.0\n")
    ran = command(*CUSTOM, "data.path=y.csv", "data.group=site", "max_simulations=2500", "run_dir=out")
    assert ran.status == 0, ran.err
    found = summary("out")["parameters"]
    assert list(found) == ["mu", "level[north]", "level[south]"]
    # Each site's mean has variance 1.5 around mu, and counts twice as much as mu for its own level.
    mu = (1.5 - 0.5) / 1.5 / (1 + 2 / 1.5)
    assert [row["mean"] for row in found.values()] == pytest.approx(
        [mu, (mu + 3) / 3, (mu - 1) / 3], abs=0.16
    )


@pytest.mark.slow
def test_an_estimator_is_trained_and_then_needs_no_model(command):
    arguments = (*CUSTOM, "data.path=y.csv", "model.summary=null")
    ran = command(*arguments, "amortize=true", "max_simulations=3000", "run_dir=trained")
    assert ran.status == 0 and "estimator=trained" in ran.out, ran.err
    ran = command("model=custom", "estimator=trained", "data.path=y.csv", "run_dir=out")
    assert ran.status == 0 and "Its grade is" in ran.out, ran.err
    assert_exact("out")
    ran = command("estimator=trained", "run_dir=other")
    assert ran.status == 1 and "another model" in ran.err
