"""`with_prior`, against conjugate posteriors and quadrature."""

import pytest
import torch
from torch.distributions import Laplace, LogNormal, Normal, Uniform

import torchvbsl
from tests.small_problems import NOISE, OBSERVED, PRIOR, assert_accurate, by_quadrature, fit, noisy

pytestmark = pytest.mark.filterwarnings("ignore::torchvbsl.InferenceWarning")
GRID = torch.linspace(-4, 4, 8001)[:, None]


def exact(prior):
    moments = []
    for value, law in zip(OBSERVED, prior.values(), strict=True):
        inside = GRID[law.support.check(GRID)][:, None]
        moments.append(
            by_quadrature(inside, (law.log_prob(inside) + Normal(inside, NOISE).log_prob(value))[:, 0])
        )
    return (torch.cat(values) for values in zip(*moments, strict=True))


@pytest.fixture(scope="module", params=["polynomial", "stated_noise"])
def saved(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("with_prior") / "posterior.pt"
    (fit() if request.param == "polynomial" else fit(lambda theta: theta + 0, noise=NOISE)).save(path)
    return torchvbsl.load(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        {"a": Normal(0.8, 0.3), "b": Normal(0.0, 3.0)},
        {"a": LogNormal(-1.0, 0.7), "b": Laplace(0.0, 0.3)},
        {"a": Uniform(0.5, 0.52), "b": Uniform(-1.0, 0.0)},
    ],
)
def test_a_saved_posterior_takes_another_prior(saved, prior):
    other = saved.with_prior(prior)
    assert_accurate(other, *exact(prior))
    assert other.grade in ("converged", "good") and other.num_simulations == 0
    assert_accurate(other.with_prior(PRIOR))


@pytest.mark.parametrize("far", [Normal(5.0, 0.3), Uniform(20.0, 21.0)])
def test_a_prior_that_leads_away_from_the_rows_gets_no_grade(saved, far):
    with pytest.warns(torchvbsl.InferenceWarning, match="few simulations"):
        other = saved.with_prior(PRIOR | {"a": far})
    assert other.grade == "none" and not other.converged


@pytest.mark.slow
def test_a_bound_that_the_new_prior_lifts_is_noticed():
    bounded = fit(prior=PRIOR | {"a": Uniform(0.0, 3.0)})
    assert bounded.with_prior(PRIOR).grade == "none"
    assert bounded.with_prior(PRIOR | {"a": Uniform(0.0, 1.0)}).grade != "none"


def test_another_model_or_no_emulator_is_refused(saved):
    with pytest.raises(ValueError, match="same names"):
        saved.with_prior({"b": Normal(0.0, 1.0), "a": Normal(0.0, 1.0)})
    with pytest.raises(ValueError, match="no emulator"):
        fit(method=torchvbsl.ABC(2000)).with_prior(PRIOR)
    named = fit(
        lambda t: t["gain"][:, None] * noisy(torch.stack([t["a"], t["b"]], 1)),
        PRIOR | {"gain": 1.0},
        named=True,
    )
    with pytest.raises(ValueError, match="another simulator"):
        named.with_prior(PRIOR | {"gain": 2.0})
