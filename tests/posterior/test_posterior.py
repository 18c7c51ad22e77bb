import csv
import json
import math

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.distributions import CumulativeDistributionTransform, Normal, TransformedDistribution

import torchvbsl
from tests import small_problems
from tests.exact_models import MODELS
from torchvbsl.models import MA2


@pytest.fixture(scope="module")
def bounded():
    return MODELS["bounded"].fit(seed=0)


def test_the_density_integrates_to_one_and_agrees_with_the_draws(bounded):
    grid = torch.linspace(1e-4, 0.5, 5000)
    density = bounded.log_prob(grid[:, None]).exp()
    assert float(torch.trapezoid(density, grid)) == pytest.approx(1, abs=1e-3)
    assert float(torch.trapezoid(density * grid, grid)) == pytest.approx(float(bounded.mean), rel=1e-3)
    torch.manual_seed(0)
    draws = bounded.sample((20_000,))
    assert draws.shape == (20_000, 1) and draws.dtype == torch.float32
    assert float(draws.std()) == pytest.approx(float(bounded.stddev), rel=0.02)


def test_the_density_is_zero_outside_the_support(bounded):
    assert bounded.log_prob([[-0.1], [1.5]]).tolist() == [-math.inf, -math.inf]
    with pytest.raises(ValueError, match="shape"):
        bounded.log_prob(torch.zeros(3, 2))


@pytest.mark.slow
def test_a_saved_posterior_with_a_joint_transform_is_the_same(tmp_path):
    with pytest.warns(torchvbsl.InferenceWarning):
        posterior = torchvbsl.fit(
            **vars(MA2().build()),
            method=torchvbsl.Auto(emulator="polynomial"),
            max_simulations=1500,
            seed=2**70,
            progress=False,
        )
    posterior.save(tmp_path / "new folder" / "p.pt")
    loaded = torchvbsl.load(tmp_path / "new folder" / "p.pt")
    points = torch.tensor([[0.5, 0.1], [1.9, -0.9]])  # the second is outside the prior's triangle
    assert torch.allclose(loaded.log_prob(points), posterior.log_prob(points), rtol=1e-12)
    assert loaded.log_prob(points).isfinite().tolist() == [True, False]
    assert loaded.summary().equals(posterior.summary())
    assert (loaded.seed, loaded.warnings, loaded.history) == (2**70, posterior.warnings, posterior.history)


def test_a_transform_that_needs_its_code_is_saved_as_draws(tmp_path):
    squashed = TransformedDistribution(Normal(0.0, 1.0), CumulativeDistributionTransform(Normal(0.0, 2.0)))
    posterior = small_problems.fit(prior={"a": squashed, "b": Normal(0.0, 1.0)})
    with pytest.warns(torchvbsl.InferenceWarning, match="holds draws"):
        posterior.save(tmp_path / "p.pt")
    assert torch.allclose(torchvbsl.load(tmp_path / "p.pt").mean, posterior.mean)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"format": "torchvbsl.posterior", "version": 99}, "Upgrade"),
        ({"a": 1}, "not a"),
        (Normal(0, 1), "not a"),
    ],
)
def test_other_files_are_refused(tmp_path, content, message):
    torch.save(content, tmp_path / "p.pt")
    with pytest.raises(ValueError, match=message):
        torchvbsl.load(tmp_path / "p.pt")


def test_the_run_folder_holds_the_results_and_names_stay_text(tmp_path):
    names = ["=1+1", r"$\broken{$"]
    posterior = small_problems.fit(prior={name: Normal(0.0, 1.0) for name in names}, run_dir=tmp_path)
    header, *rows = csv.reader((tmp_path / "samples.csv").read_text().splitlines())
    assert header == ["'=1+1", names[1]] and len(rows) == 10_000
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["parameters"][names[0]]["mean"] == pytest.approx(float(posterior.mean[0]))
    assert (summary["num_simulations"], summary["converged"]) == (posterior.num_simulations, True)
    assert all(
        (tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("posterior.png", "convergence.png")
    )

    events = EventAccumulator(str(tmp_path)).Reload()
    for tag in ("lower_bound", "step_size", "simulations", "rejected_steps", "mean/=1+1", "sd/=1+1"):
        expected = [row[tag] for row in posterior.history]
        assert [event.value for event in events.Scalars(tag)] == pytest.approx(expected, rel=1e-5)
    assert events.Tags()["images"] == ["posterior"] and events.PluginTagToContent("hparams")


def test_a_diverged_fit_still_leaves_its_plots(tmp_path):
    method = torchvbsl.VBSL(iterations=8)
    posterior = MODELS["growth"].fit(method=method, optimizer="natural", seed=0, run_dir=tmp_path)
    assert not posterior.converged and (tmp_path / "posterior.png").exists()
