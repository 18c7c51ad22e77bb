"""What VBIL, MCMC and ABC all promise."""

import dataclasses

import pytest
import torch

from torchvbsl import ABC, BSLMCMC, VBIL

QUICK = [
    pytest.param(VBIL(draws=16, iterations=12, max_simulations_per_draw=200), id="vbil"),
    pytest.param(BSLMCMC(chains=4, population=16, warmup=3, iterations=12), id="bsl_mcmc"),
    pytest.param(ABC(simulations=20_000), id="abc"),
]
FEW_CALLS = {"chunk_size": 10_000}


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["linear", "narrow", "failing", "counts"])
@pytest.mark.parametrize("method", ["vbil", "bsl_mcmc", "abc"])
def test_accurate_on_defaults(known, method, problem):
    problem = known(problem)
    posterior = problem.fit(method, **FEW_CALLS)
    assert posterior.converged
    assert problem.matches(posterior)
    assert posterior.mc_error.max() < 0.08
    assert [sentence for sentence in posterior.warnings if "simulations failed" not in sentence] == []


@pytest.mark.parametrize("method", QUICK)
def test_units_do_not_matter(known, method):
    plain = known("linear").fit(method, **FEW_CALLS)
    scaled = known("linear", units=(1e-8, 1e8), scale=1e6).fit(method, **FEW_CALLS)
    torch.testing.assert_close(scaled.mean / 1e6, plain.mean, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(scaled.stddev / 1e6, plain.stddev, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("budget", [8, 100, 3000])
@pytest.mark.parametrize("method", ["vbil", "bsl_mcmc", "abc"])
def test_the_budget_is_hard_and_every_row_counts(known, method, budget):
    problem, rows = known("narrow"), []
    counted = dataclasses.replace(problem, simulator=lambda t: rows.append(len(t)) or problem.simulator(t))
    posterior = counted.fit(method, max_simulations=budget, **FEW_CALLS)
    assert posterior.num_simulations == sum(rows) <= budget
    assert not posterior.converged
    assert "before the fit converged" in " ".join(posterior.warnings)
    assert posterior.sample((5,)).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize("method", QUICK)
def test_a_resume_ends_where_an_unbroken_run_does(known, method, share, tmp_path):
    problem, rows = known("linear"), []
    unbroken = problem.fit(method, **FEW_CALLS)

    def interrupted(theta):
        rows.append(len(theta))
        if sum(rows) > share * unbroken.num_simulations:
            raise KeyboardInterrupt
        return problem.simulator(theta)

    cut = dataclasses.replace(problem, simulator=interrupted).fit(method, run_dir=tmp_path, **FEW_CALLS)
    assert not cut.converged
    assert any(sentence.startswith("An interruption") for sentence in cut.warnings)
    resumed = problem.fit(method, run_dir=tmp_path, resume=True, **FEW_CALLS)
    assert torch.equal(resumed.reference_draws, unbroken.reference_draws)
    assert (resumed.num_simulations, resumed.details) == (unbroken.num_simulations, unbroken.details)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "first", "second"),
    [("vbil", 20_000, 10**6), ("bsl_mcmc", 10_000, 10**6), ("abc", 5000, 10**5)],
)
def test_a_larger_budget_goes_on(known, method, first, second, tmp_path):
    problem = known("linear")
    short = problem.fit(method, max_simulations=first, run_dir=tmp_path, **FEW_CALLS)
    long = problem.fit(method, max_simulations=second, run_dir=tmp_path, resume=True, **FEW_CALLS)
    assert long.history[: len(short.history)] == short.history
    assert long.num_simulations > 2 * short.num_simulations
    assert long.converged
    assert problem.matches(long)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["vbil", "bsl_mcmc", "abc"])
def test_data_that_the_model_cannot_reproduce_are_named(known, method):
    def simulator(theta):
        return torch.cat([theta, 0 * theta], 1) + torch.randn(len(theta), 2)

    problem = dataclasses.replace(known("failing"), simulator=simulator, observed=[0.0, 6.0])
    posterior = problem.fit(method, summary_names=["level", "odd"], max_simulations=600_000, **FEW_CALLS)
    assert any("cannot reproduce" in sentence and "odd" in sentence for sentence in posterior.warnings)


@pytest.mark.parametrize(
    ("method", "part", "reason"),
    [
        ("bsl_mcmc", {"family": "cholesky"}, "no use for a choice of family"),
        ("bsl_mcmc", {"likelihood": "pooled"}, "MCMC has none"),
        ("abc", {"likelihood": "plug_in", "optimizer": "adadelta"}, "likelihood or optimizer"),
        ("vbil", {"likelihood": "unbiased"}, "needs an unbiased estimate of the likelihood"),
        (VBIL(sizing="sequential"), {"likelihood": "ghurye_olkin"}, "abc_kernel' alone"),
        (BSLMCMC(simulations_per_draw=5), {}, "smallest setting that works is 6"),
        (VBIL(simulations_per_draw=5), {}, "smallest setting that works is 6"),
    ],
)
def test_what_makes_no_sense_is_refused(known, method, part, reason):
    with pytest.raises(ValueError, match=reason):
        known("linear").fit(method, **part)
