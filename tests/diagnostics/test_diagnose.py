import io
import math

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal, Uniform

import torchvbsl
from torchvbsl.api.diagnostics import diagnose
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.approximations import Density, Draws
from torchvbsl.priors.prior import Prior

PRIOR = {"$a_{": Normal(0.0, 2.0)}
OBSERVED = [0.5, 1.2, 0.7]
MEAN, SD = 2.4 / 3.25, 3.25**-0.5


def simulator(theta):
    return theta + torch.randn(len(theta), 3)


def gaussian(mean=MEAN, sd=SD, **details):
    """By default the exact posterior."""
    mapping = Prior(PRIOR).map
    loc, scale = (mean - mapping.loc) / mapping.scale, sd / mapping.scale
    return Posterior(Density(MultivariateNormal(loc, scale_tril=scale[None]), mapping), True, details=details)


def run(posterior, model=simulator, observed=OBSERVED, prior=PRIOR, **settings):
    return diagnose(posterior, model, prior, observed, **{"seed": 0, "progress": False} | settings)


@pytest.mark.slow
def test_every_check_passes_on_an_exact_posterior_and_plots():
    report = run(gaussian(likelihood="unbiased"), summary_names=["$\\bad{$", "y", "z"])
    assert list(report) == ["prior_predictive", "normality", "noise", "posterior_predictive", "importance"]
    assert report.passed
    assert report.warnings == []
    assert list(report.summary().index) == list(report)
    for check in report.values():
        assert check.sentence in str(report)
        check.plot().savefig(io.BytesIO(), dpi=30)  # raises if a name is read as mathematics


def test_without_a_posterior_only_the_checks_before_a_fit_run():
    report = run(None)
    assert list(report) == ["prior_predictive", "normality", "noise"]
    assert report.passed


@pytest.mark.parametrize(
    ("observed", "message"),
    [([0.5, 30.0, 0.7], "comes near the observed summary 1:"), ([-5.0, 0.0, 5.0], "not all at once")],
)
def test_prior_predictive_fires(observed, message):
    report = run(None, observed=observed, checks=["prior_predictive"])
    assert not report.passed
    assert message in report.warnings[0]


def test_prior_predictive_stays_quiet_on_the_priors_own_data_with_many_summaries():
    def wide(theta):
        return (theta + torch.randn(len(theta), 100)).exp()

    torch.manual_seed(0)
    data = wide(PRIOR["$a_{"].sample((10, 1)))
    assert all(run(None, wide, row, checks=["prior_predictive"], max_simulations=5000).passed for row in data)


def test_normality_fires_unless_the_likelihood_is_semiparametric():
    def summary(x):
        return torch.cat([x[:, :2], x[:, 2:].exp()], 1)

    check = run(None, summary=summary, checks=["normality"])["normality"]
    assert check.passed is False
    assert "since summary 2 is far" in check.sentence
    assert run(gaussian(likelihood="semiparametric"), summary=summary, checks=["normality"]).passed


def test_noise_matches_its_asymptotic_value():
    check = run(gaussian(), checks=["noise"], simulations_per_draw=200)["noise"]
    distance = sum((value - MEAN) ** 2 for value in OBSERVED)
    assert check.figures["sd"] == pytest.approx(math.sqrt((distance**2 + 3) / 2 / 200), rel=0.25)


def test_noise_fires_and_its_advice_works():
    def many(theta):
        return theta + torch.randn(len(theta), 40)

    check = run(None, many, [0.0] * 40, checks=["noise"], simulations_per_draw=60)["noise"]
    assert check.passed is False
    advised = run(
        None, many, [0.0] * 40, checks=["noise"], simulations_per_draw=check.figures["advised"], seed=1
    )
    assert advised["noise"].figures["sd"] < 2.5 < check.figures["sd"]


def test_posterior_predictive_fires_on_data_that_the_prior_can_produce():
    report = run(gaussian(), observed=[-2.0, -1.5, 6.0], checks=["posterior_predictive"])
    assert "observed summary 2" in report.warnings[0]


@pytest.mark.parametrize(("mean", "sd"), [(MEAN + 0.6 * SD, SD), (MEAN, 1.5 * SD), (MEAN, 0.5 * SD)])
def test_importance_fires_on_a_wrong_posterior(mean, sd):
    assert run(gaussian(mean, sd), checks=["importance"])["importance"].passed is False


def test_importance_counts_the_jacobian_of_a_bounded_prior():
    prior = Uniform(-1.0, 2.5)
    posterior = torchvbsl.fit(simulator, prior, OBSERVED, method="vbsl", seed=0, progress=False)
    figures = run(posterior, prior=prior, checks=["importance"])["importance"].figures
    assert figures["sd_ratio"]["theta"] == pytest.approx(1, abs=0.07)


def test_noisy_estimates_give_no_verdict_in_place_of_a_false_one():
    def padded(theta):
        return torch.cat([simulator(theta), torch.randn(len(theta), 30)], 1)

    observed = OBSERVED + [1.0, -1.0] * 15
    for budget, advice in ((25_000, "too noisy"), (5000, "needs about")):
        check = run(gaussian(), padded, observed, checks=["importance"], max_simulations=budget)["importance"]
        assert check.passed is None
        assert advice in check.sentence


def test_a_set_of_draws_is_checked_but_not_reweighted():
    posterior = Posterior(Draws(gaussian().reference_draws[None], list(PRIOR)), True)
    assert [check.passed for check in run(posterior).values()] == [True, True, True]
    report = run(posterior, checks=["importance"])
    assert report["importance"].passed is None
    assert not report.passed
    with pytest.raises(ValueError, match="nothing to plot"):
        report["importance"].plot()


@pytest.mark.parametrize("budget", [200, 1000, 20_000])
def test_the_budget_is_hard_and_every_row_counts(budget):
    rows = []

    def failing(theta):
        rows.append(len(theta))
        return simulator(theta).where(torch.rand(len(theta), 1) < 0.7, math.nan)

    report = run(gaussian(likelihood="plug_in"), failing, max_simulations=budget)
    assert sum(rows) == report.num_simulations <= budget
    assert report.warnings == []


def test_a_seed_repeats_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, second = (run(gaussian(), max_simulations=20_000) for _ in range(2))
    assert torch.equal(state, torch.get_rng_state())
    assert [check.figures for check in first.values()] == [check.figures for check in second.values()]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"posterior": simulator}, "Posterior or None"),
        ({"posterior": None, "checks": ["importance"]}, "needs a posterior"),
        ({"checks": ["shape"]}, "Unknown check"),
        ({"checks": []}, "empty"),
        ({"prior": Normal(0.0, 1.0)}, "the prior is over"),
        ({"prior": {"$a_{": Uniform(5.0, 6.0)}}, "outside this prior"),
        ({"calibration": 3}, "at least 20"),
        ({"calibration": 100, "max_simulations": 1000}, "at least 20000"),
        ({"fit_settings": {"method": "vbsl"}}, "Set calibration"),
        ({"likelihood": "abc_kernel"}, "synthetic likelihoods"),
        ({"simulations_per_draw": 4}, "smallest setting"),
    ],
)
def test_bad_input_is_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**{"posterior": gaussian()} | settings)
