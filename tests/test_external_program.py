"""The example with an external program runs, on a small budget, and its answer is right."""

import runpy
from functools import partial
from pathlib import Path

import pytest
import torch

import torchvbsl
from tests.small_problems import assert_accurate, warned


@pytest.mark.slow
def test_the_queues_rates_have_their_gamma_posteriors(monkeypatch):
    monkeypatch.setattr(torchvbsl, "fit", partial(torchvbsl.fit, max_simulations=400))
    path = Path(__file__).parents[1] / "examples" / "external_program.py"
    with pytest.warns(torchvbsl.InferenceWarning):
        example = runpy.run_path(str(path), run_name="__main__")
    assert warned(example["posterior"], "simulations failed")
    # Each summary is the log mean of 399 exponentials, the priors are flat, and nothing fails near here.
    totals = 399 * torch.from_numpy(example["summary"](torch.from_numpy(example["observed"])[None])[0]).exp()
    exact = torch.distributions.Gamma(400.0, totals)
    assert_accurate(example["posterior"], exact.mean, exact.stddev)
