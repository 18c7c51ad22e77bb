"""The examples run, and their answers are right. The slow ones get a smaller budget."""

import runpy
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, kl_divergence
from torch.testing import assert_close

import torchvbsl
from tests.small_problems import by_quadrature

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_logistic_regression_agrees_with_importance_sampling():
    example = run("logistic_regression")
    assert example["accuracy"] > 0.9
    with torch.no_grad():
        fitted = example["q"]()
        draws = fitted.sample((10_000,))
        log_weights = example["log_joint"](draws) - fitted.log_prob(draws)
    mean = log_weights.softmax(0) @ draws
    assert ((mean - fitted.mean) / fitted.stddev).abs().max() < 0.25
    assert log_weights.logsumexp(0) - torch.tensor(len(draws)).log() - log_weights.mean() < 1


@pytest.mark.filterwarnings("ignore:::lightning")
def test_last_layer_reaches_the_conjugate_posterior():
    example = run("lightning_last_layer")
    features = example["body"](example["inputs"]).double() / example["NOISE_SD"]
    precision = features.T @ features + torch.eye(16)
    mean = torch.linalg.solve(precision, features.T @ example["targets"].double() / example["NOISE_SD"])
    exact = MultivariateNormal(mean, precision_matrix=precision)
    assert kl_divergence(example["model"].weights.double()(), exact) < 0.1


def test_score_function_agrees_with_quadrature():
    example = run("score_function")
    grid = torch.cartesian_prod(torch.linspace(-0.3, 1.0, 80), torch.linspace(3.0, 4.4, 80)).double()
    weights = torch.from_numpy(example["log_joint"](grid.numpy())).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean).square()).sqrt()
    fitted = example["q"]()
    assert ((fitted.mean - mean) / sd).abs().max() < 0.1
    assert_close(fitted.stddev, sd, rtol=0.05, atol=0)


@pytest.fixture
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="ignore", category=torchvbsl.InferenceWarning):
        yield


def test_influenza_on_a_small_budget_holds_the_particle_filters_value(in_scratch, monkeypatch):
    monkeypatch.setattr(
        torchvbsl, "fit", partial(torchvbsl.fit, max_simulations=1500, chunk_size=4096), raising=False
    )
    low, high = run("influenza")["draws"]["R0"].quantile([0.05, 0.95])
    assert 2 < low < 1.88 / 0.492 < high < 6
    assert Path("influenza.png").stat().st_size > 10_000


def test_drift_diffusion_for_a_few_subjects_finds_the_truth(in_scratch, monkeypatch):
    def three_subjects(simulator, prior, observed, groups, conditions, fit=torchvbsl.fit, **settings):
        some = {"groups": groups[:600], "conditions": conditions[:600], "max_simulations": 12_000}
        return fit(simulator, prior, observed[:600], **settings | some)

    monkeypatch.setattr(torchvbsl, "fit", three_subjects, raising=False)
    example = run("drift_diffusion")
    truth, posterior = example["truth"], example["posterior"]
    true = torch.cat([truth["drift"][:3], truth["boundary"][:3], torch.tensor([0.6, 0.3])])
    assert ((posterior.mean[4:] - true).abs() < 3 * posterior.stddev[4:]).all()
    assert (posterior.stddev[4:] < torch.tensor([0.2] * 3 + [0.1] * 3 + [0.2, 0.02])).all()
    figure = posterior.plot_groups()
    assert [axes.get_xlabel() for axes in figure.axes] == ["drift", "boundary"]
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["S1", "S2", "S3"]
    dots = torch.tensor([x for axes in figure.axes for x in axes.lines[0].get_xdata()])
    assert ((dots - posterior.mean[4:10]).abs() < 0.3 * posterior.stddev[4:10]).all()
    figure.savefig("again.png")
    assert Path("drift_diffusion.png").read_bytes() == Path("again.png").read_bytes()


def test_drug_kinetics_agrees_with_importance_sampling(in_scratch):
    example = run("drug_kinetics")
    posterior, observed = example["posterior"], torch.tensor(example["observed"].to_numpy())
    logs, seen = posterior.reference_draws.log(), observed.isfinite()
    wider = MultivariateNormal(logs.mean(0), 2 * logs.T.cov())
    theta = wider.sample((2000,)).exp()
    rows = [example["prior"] | dict(zip(posterior.names, row.tolist(), strict=True)) for row in theta]
    clean = torch.stack([torch.tensor(example["concentration"](row, None).to_numpy()) for row in rows])
    heights = example["noise"](clean[:, seen].clamp_min(1e-30), theta[:, 3]).log_prob(observed[seen]).sum(1)
    heights += sum(example["prior"][name].log_prob(theta[:, i]) for i, name in enumerate(posterior.names))
    mean, sd = by_quadrature(theta.log(), heights + theta.log().sum(1) - wider.log_prob(theta.log()))
    assert ((logs.mean(0) - mean) / sd).abs().max() < 0.3 and (logs.std(0) / sd - 1).abs().max() < 0.2
    assert posterior.grade == "converged" and Path("drug_kinetics.png").stat().st_size > 10_000


def test_model_choice_agrees_with_quadrature(in_scratch, monkeypatch):
    monkeypatch.setattr(torchvbsl, "fit", partial(torchvbsl.fit, max_simulations=2000), raising=False)
    example = run("model_choice")
    weeks, means = torch.tensor([1, 2, 4, 8]), torch.tensor(example["observed"]["height"]).mean(0)
    rate, limit = torch.cartesian_prod(torch.linspace(0.005, 6, 600), torch.linspace(5, 40, 300)).T[
        :, :, None
    ]
    for name, size in {"steady": rate * weeks, "levelling": -limit * (-rate * weeks / limit).expm1()}.items():
        exact = Normal(size, 1.5 / 3**0.5).log_prob(means).sum(1).double().exp().mean().log()
        found = example["table"].loc[name]
        assert abs(found["log_evidence"] - exact) < max(0.2, 3 * found["log_evidence_error"])
    assert example["table"]["probability"]["levelling"] > 0.99


def test_the_pyro_model_agrees_with_quadrature():
    validating = torch.distributions.Distribution._validate_args
    example = run("pyro_model")
    torch.distributions.Distribution.set_default_validate_args(validating)
    mean, spread = torch.cartesian_prod(torch.linspace(0, 2, 100), torch.linspace(0.8, 2.2, 100)).T
    heights = Normal(mean[:, None], (spread[:, None] ** 2 + 0.25).sqrt()).log_prob(example["y"]).sum(1)
    weights = (heights - mean**2 / 50 - spread**2 / 8).softmax(0)
    centre, draws = weights @ spread, example["draws"]["spread"]
    sd = (weights @ (spread - centre) ** 2).sqrt()
    assert abs(draws.mean() - centre) < 0.3 * sd and abs(draws.std() / sd - 1) < 0.2


def test_the_sparse_gp_agrees_with_the_exact_one():
    example = run("gpytorch_sparse_gp")
    model, x, y = example["model"].eval(), example["x"], example["y"]
    with torch.no_grad():
        kernel, noise = model.kernel(x).to_dense(), example["likelihood"].noise
        exact = kernel @ torch.linalg.solve(kernel + noise * torch.eye(len(x)), y)
        assert (model(x).mean - exact).square().mean().sqrt() < 0.02
    assert float(noise.sqrt()) == pytest.approx(0.2, rel=0.2)
