"""Fits of groups, against conjugate posteriors."""

import math

import pandas as pd
import pytest
import torch
from torch.distributions import HalfCauchy, HalfNormal, MultivariateNormal, Normal, Poisson

import torchvbsl
from tests.fake_gpu import FakeGPU
from tests.small_problems import Counting, assert_identical, fit, warned
from torchvbsl import per_group

pytestmark = pytest.mark.slow

EFFECTS = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
"""The eight schools' estimates and their standard errors (Rubin, 1981)."""
UPPER = {"mu": Normal(0.0, 5.0), "tau": HalfCauchy(5.0)}
CENTRED = UPPER | {"effect": per_group(lambda mu, tau: Normal(mu, tau))}
SCHOOLS = {"observed": EFFECTS, "conditions": ERRORS, "groups": list("ABCDEFGH")}


def coach(theta, error):
    return theta[:, 0] + error * torch.randn_like(error)


def assert_keeps_promise(draws, exact, shift=0.25, ratio=1.15):
    levels = torch.tensor([0.16, 0.5, 0.84]).double()
    (low, middle, high), own = (values.double().quantile(levels, dim=0) for values in (exact, draws))
    assert (2 * (own[1] - middle) / (high - low)).abs().max() < shift
    assert ((own[2] - own[0]) / (high - low)).log().abs().max() < math.log(ratio)


def exact_schools():
    torch.manual_seed(0)
    mu, tau = (prior.sample((400_000, 1)) for prior in UPPER.values())
    picks = Normal(mu, tau.hypot(ERRORS)).log_prob(EFFECTS).sum(1).softmax(0).multinomial(20_000, True)
    mu, tau = mu[picks], tau[picks]
    share = tau**2 / (tau**2 + ERRORS**2)
    return torch.cat([mu, tau, Normal(mu + share * (EFFECTS - mu), share.sqrt() * ERRORS + 1e-9).sample()], 1)


def test_eight_schools_and_all_that_knows_their_labels(tmp_path):
    posterior = fit(coach, CENTRED, **SCHOOLS, max_simulations=10_000, run_dir=tmp_path)
    assert_keeps_promise(posterior.reference_draws, exact_schools())
    assert posterior.converged and not posterior.warnings and (tmp_path / "groups.png").exists()

    loaded = torchvbsl.load(tmp_path)
    assert list(loaded.summary().index) == ["mu", "tau", *(f"effect[{label}]" for label in "ABCDEFGH")]
    assert [text.get_text() for text in loaded.plot_groups().axes[0].get_yticklabels()] == list("ABCDEFGH")
    predictions = loaded.predict(coach, 4000)
    assert ((predictions.mean(0) - loaded.mean[2:]) / ERRORS).abs().max() < 0.08
    assert (predictions.std(0) / ERRORS.hypot(loaded.stddev[2:]) - 1).abs().max() < 0.06
    exported = loaded.to_arviz(simulator=coach, observed=EFFECTS).posterior
    assert float(exported["effect"].sel(group="A").mean()) == pytest.approx(float(loaded.mean[2]), abs=0.05)

    settings = {"checks": ["prior_predictive", "posterior_predictive"], "seed": 0, "progress": False}
    assert torchvbsl.diagnose(loaded, coach, CENTRED, EFFECTS, **settings).passed
    report = torchvbsl.diagnose(loaded, coach, CENTRED, 10 * EFFECTS, **settings)
    assert "the sd of" in report["posterior_predictive"].sentence and report["posterior_predictive"].plot()


def test_eight_schools_written_without_centring():
    def simulator(theta, error):
        return theta["mu"] + theta["tau"] * theta["z"] + error * torch.randn_like(error)

    prior = UPPER | {"z": per_group(Normal(0.0, 1.0))}
    posterior = fit(simulator, prior, **SCHOOLS, named=True, max_simulations=10_000)
    upper, z = posterior.reference_draws.split([2, 8], 1)
    assert_keeps_promise(torch.cat([upper, upper[:, :1] + upper[:, 1:] * z], 1), exact_schools(), 0.35, 1.25)
    assert posterior.grade in ("converged", "good")


def exact_linear(design, noise_sd, data, root):
    """Draws of `root @ z`, for standard normal `z` and data around `design @ root @ z`."""
    x = design @ root / noise_sd
    covariance = (torch.eye(len(root)) + x.T @ x).inverse()
    torch.manual_seed(0)
    return MultivariateNormal(covariance @ x.T @ data / noise_sd, covariance).sample((20_000,)) @ root.T


def test_trials_of_unequal_groups_with_a_covariate_and_a_shared_slope():
    torch.manual_seed(0)
    numbers = torch.arange(6).repeat_interleave(torch.tensor([2, 20, 5, 9, 14, 10]))[torch.randperm(60)]
    ages, doses = torch.linspace(-1, 1, 6), torch.randn(60)
    y = (0.8 * ages + 0.5 * torch.randn(6))[numbers] - 0.6 * doses + 0.7 * torch.randn(60)
    table = pd.DataFrame({"site": [f"s{n}" for n in numbers.tolist()], "y": y.numpy(), "dose": doses.numpy()})
    table.loc[7, "y"] = math.nan
    prior = {
        "trend": Normal(0.0, 1.0),
        "age": per_group({f"s{n}": float(ages[n]) for n in reversed(range(6))}),
        "level": per_group(lambda trend, age: Normal(trend * age, 0.5)),
        "slope": Normal(0.0, 1.0),
    }

    def simulator(theta, dose):
        assert set(theta) == {"level", "slope"}
        return {"y": theta["level"] + theta["slope"] * dose + 0.7 * torch.randn_like(dose)}

    rows = {
        "groups": table["site"].sample(frac=1, random_state=0),
        "conditions": table["dose"],
        "trials": True,
    }
    posterior = fit(simulator, prior, table[["y"]], **rows, named=True, max_simulations=12_000)
    order = pd.unique(numbers.numpy()).tolist()
    assert posterior.names == ["trend", *(f"level[s{n}]" for n in order), "slope"]
    root = torch.tensor([1.0, *[0.5] * 6, 1.0]).diag()
    root[1:7, 0] = ages[order]
    design = torch.cat(
        [torch.zeros(60, 1), (numbers[:, None] == torch.tensor(order)).float(), doses[:, None]], 1
    )
    seen = torch.arange(60) != 7
    assert_keeps_promise(
        posterior.reference_draws, exact_linear(design[seen], 0.7, y[seen], root), 0.35, 1.25
    )
    assert posterior.grade in ("converged", "good")


def test_a_whole_series_for_each_group():
    times, loads = torch.linspace(0, 1, 8), torch.tensor([0.5, 1.0, 1.5, 2.0, 1.0])

    def simulator(theta, load):
        return theta * load[:, None] * times + 0.5 * torch.randn(len(theta), 8)

    torch.manual_seed(0)
    data = simulator(torch.randn(5, 1), loads)
    prior = {"mu": Normal(0.0, 1.0), "rate": per_group(lambda mu: Normal(mu, 1.0))}
    posterior = fit(simulator, prior, data, groups=range(5), conditions=loads, max_simulations=5000)
    root = torch.eye(6).index_fill(1, torch.tensor([0]), 1.0)
    design = torch.cat([torch.zeros(40, 1), torch.block_diag(*(loads[:, None] * times)[..., None])], 1)
    assert_keeps_promise(
        posterior.reference_draws, exact_linear(design, 0.5, data.flatten(), root), 0.35, 1.25
    )
    assert posterior.grade != "none"


def small(simulator=lambda theta: theta + torch.randn_like(theta), **settings):
    prior = {"mu": Normal(0.0, 1.0), "level": per_group(lambda mu: Normal(mu, 1.0))}
    return fit(simulator, prior, EFFECTS / 10, **{"groups": range(8), "max_simulations": 300} | settings)


def test_a_resumed_fit_ends_where_an_unbroken_one_does_and_a_store_serves_again(tmp_path):
    def crash():
        raise OSError("the disk is full")

    store = torchvbsl.Simulations()
    assert small(Counting(), simulations=store).num_simulations <= 300 and store.names == ["level"]
    assert small(None, simulations=store, max_simulations=None).num_reused > 200
    with pytest.raises(OSError, match="disk"):
        small(Counting(after=250, action=crash), run_dir=tmp_path)
    assert_identical(small(Counting(), run_dir=tmp_path, resume=True), small(Counting()))


def test_a_fit_on_a_gpu():
    with FakeGPU():
        posterior = small(device="cuda", max_simulations=180)
    assert abs(posterior.mean[0] - 0.7) < 0.45 and posterior.reference_draws.is_cpu


def test_a_budget_that_ends_at_once_gives_the_prior():
    posterior = small(max_simulations=20)
    assert posterior.grade == "none" and warned(posterior, "it is the prior")
    assert (posterior.stddev / torch.tensor([1.0, *[2**0.5] * 8]) - 1).abs().max() < 0.08


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"groups": None, "conditions": None}, "groups="),
        ({"groups": list("ABC")}, "one label for each"),
        ({"groups": list("AACDEFGH")}, "trials=True"),
        ({"groups": [*"ABCDEFG", None]}, "no label for row 7"),
        ({"prior": UPPER}, "per_group"),
        ({"prior": {"effect": per_group(Normal(0.0, 1.0))}}, "fit_many"),
        ({"prior": CENTRED | {"extra": lambda effect: Normal(effect, 1.0)}}, "Wrap it in per_group"),
        ({"prior": CENTRED | {"age": per_group(list(range(8)))}}, "No per_group function takes"),
        ({"prior": {"mu": HalfNormal(1.0), "n": per_group(lambda mu: Poisson(mu))}}, "discrete"),
        ({"prior": UPPER | {"x": per_group({"A": 1.0}), "e": per_group(lambda mu, x: Normal(mu, x))}}, "'B'"),
        ({"observed": torch.tensor([[1.0, math.nan]] + [[1.0, 2.0]] * 7)}, "gaps"),
        ({"method": "vbsl"}, "only method='auto'"),
        ({"noise": 1.0}, "inside the simulator"),
    ],
)
def test_bad_input_is_refused_before_any_simulation(changes, words):
    with pytest.raises(ValueError, match=words):
        fit(**{"simulator": pytest.fail, "prior": CENTRED} | SCHOOLS | changes)
