"""Stated noise on the command line."""

from pathlib import Path

import pytest

from tests.cli.test_command import CUSTOM, assert_exact, summary

CLEAN = """
from torch.distributions import Normal

prior = {"level": Normal(0.0, 1.0)}


def simulator(theta):
    return theta.expand(-1, 4)


def measurement(clean):
    return Normal(clean, 1.0)
"""


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["1.0", "measurement"])
def test_noise_is_an_sd_or_a_name_in_the_file(command, noise):
    Path("model.py").write_text(CLEAN)
    assert command(*CUSTOM, "data.path=y.csv", f"model.noise={noise}", "run_dir=out").status == 0
    assert_exact("out")


@pytest.mark.slow
def test_the_pelts_agree_with_the_published_posterior(command):
    """The medians and widths are those of Stan's reference draws in posteriordb."""
    reference = {
        "a": (0.544, 0.062),
        "d": (0.0238, 0.0034),
        "lynx_0": (5.91, 0.51),
        "sigma_hare": (0.242, 0.041),
    }
    assert command("model=lynx_hare", "max_simulations=200", "seed=0", "run_dir=out").status == 0
    for name, (median, width) in reference.items():
        found = summary("out")["parameters"][name]
        assert abs(found["q50"] - median) < 0.35 * width and found["sd"] == pytest.approx(width, rel=0.25)
