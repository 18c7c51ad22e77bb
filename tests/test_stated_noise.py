"""`noise=`, against conjugate posteriors and quadrature."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import (
    HalfNormal,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
    Uniform,
)

import torchvbsl
from tests import small_problems
from tests.fake_gpu import FakeGPU
from tests.small_problems import PRIOR, Counting, assert_accurate, assert_identical, by_quadrature, warned

TIMES = torch.linspace(0, 2, 8)
DESIGN = torch.stack([torch.ones(8), TIMES])
DATA = torch.tensor([0.35, 0.25, 0.62, 0.71, 0.66, 1.1, 1.02, 1.3])
GRID = torch.cartesian_prod(torch.linspace(-2, 3, 400), torch.linspace(-2, 3, 400))


def line(theta):
    return theta @ DESIGN.to(theta)


def curve(theta):
    return (line(theta) / 2).exp()


def fit(simulator=line, observed=DATA, prior=PRIOR, **settings):
    return small_problems.fit(simulator, prior, observed, **{"noise": 0.1, "max_simulations": 150} | settings)


def conjugate(covariance, data=DATA):
    seen = data.isfinite()
    design, precision = DESIGN[:, seen], covariance[seen][:, seen].inverse()
    variance = (torch.eye(2) + design @ precision @ design.T).inverse()
    return variance @ design @ precision @ data[seen], variance.diagonal().sqrt()


def on_grid(heights):
    return by_quadrature(GRID, heights - GRID.square().sum(1) / 2)


EXACT = conjugate(0.01 * torch.eye(8))


def test_an_sd_gives_the_conjugate_posterior_and_evidence_from_few_runs():
    simulator = Counting(line)
    posterior = fit(simulator)
    assert_accurate(posterior, *EXACT)
    assert posterior.converged and simulator.rows == posterior.num_simulations <= 60
    exact = MultivariateNormal(torch.zeros(8), DESIGN.T @ DESIGN + 0.01 * torch.eye(8)).log_prob(DATA)
    assert posterior.log_evidence == pytest.approx(float(exact), abs=0.15)
    assert posterior.details["emulator"] == "gaussian_process" and not posterior.warnings


def test_an_array_of_sds_with_gaps():
    sds, data = torch.linspace(0.02, 0.4, 8), DATA.index_fill(0, torch.tensor([0, 5]), math.nan)
    assert_accurate(fit(observed=data, noise=sds), *conjugate(sds.square().diag(), data))


def test_correlated_noise_with_a_gap():
    covariance = 0.02 * (-(TIMES[:, None] - TIMES).abs()).exp()
    data = DATA.index_fill(0, torch.tensor([3]), math.nan)
    posterior = fit(observed=data, noise=lambda clean: MultivariateNormal(clean, covariance.to(clean)))
    assert_accurate(posterior, *conjugate(covariance, data))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "data"),
    [
        (lambda clean: Poisson(20 * clean), (20 * DATA.exp()).round()),
        (lambda clean: LogNormal(clean.log(), 0.01), curve(torch.tensor([[0.3, 0.9]]))[0]),
        (lambda clean: StudentT(3.0, clean, 0.05), (DATA / 2).exp().index_fill(0, torch.tensor([4]), 1.9)),
    ],
    ids=["counts", "one_percent", "outlier"],
)
def test_any_distribution_agrees_with_quadrature(noise, data):
    posterior = fit(curve, data, noise=noise)
    assert_accurate(posterior, *on_grid(noise(curve(GRID)).log_prob(data).sum(1)))
    assert posterior.grade in ("converged", "good")


def test_the_noise_keeps_its_own_parameters_from_the_simulator(tmp_path):
    def simulator(theta):
        assert set(theta) == {"slope"}
        return theta["slope"][:, None] * TIMES

    def noise(clean, sigma):
        return Normal(clean, sigma[:, None])

    prior = {"sigma": HalfNormal(1.0), "slope": Normal(0.0, 1.0)}
    posterior = fit(simulator, prior=prior, noise=noise, named=True)
    grid = torch.cartesian_prod(torch.linspace(0.01, 1.5, 400), torch.linspace(0, 1.5, 400))
    heights = noise(grid[:, 1:] * TIMES, grid[:, 0]).log_prob(DATA).sum(1) - grid.square().sum(1) / 2
    mean, sd = by_quadrature(grid, heights)
    assert_accurate(posterior, mean, sd)
    assert posterior.propose(5).shape == (5, 1)

    posterior.save(tmp_path / "posterior.pt")
    loaded = torchvbsl.load(tmp_path / "posterior.pt")
    with pytest.raises(ValueError, match="Pass its noise function again"):
        loaded.predict(simulator)
    at_time_zero = loaded.predict(simulator, 4000, noise=noise)[:, 0]
    assert at_time_zero.std() == pytest.approx(float(mean[0].hypot(sd[0])), rel=0.12)


def test_named_data_and_sds_are_matched_by_label():
    def simulator(theta, rng):
        values = theta @ DESIGN.numpy()
        return {"early": values[:4], "late": values[4:]}

    observed = {"late": DATA[4:].numpy(), "early": DATA[:4].numpy()}
    exact = conjugate(torch.tensor([0.05] * 4 + [0.3] * 4).square().diag())
    for noise in (
        {"early": 0.05, "late": 0.3},
        lambda clean: {"early": Normal(clean["early"], 0.05), "late": Normal(clean["late"], 0.3)},
    ):
        assert_accurate(fit(torchvbsl.per_draw(simulator), observed, noise=noise), *exact)


@pytest.mark.slow
def test_a_random_simulator_adds_its_variance_to_the_noise():
    def simulator(theta):
        return line(theta) + 0.15 * torch.randn(len(theta), 1)

    posterior = fit(simulator, max_simulations=400)
    assert_accurate(posterior, *conjugate(0.01 * torch.eye(8) + 0.15**2))
    assert posterior.grade != "none"


@pytest.mark.slow
def test_failed_runs_cut_the_posterior():
    limit = float(EXACT[0][1])
    posterior = fit(lambda theta: line(theta).where(theta[:, 1:] < limit, math.nan), max_simulations=200)
    heights = Normal(line(GRID), 0.1).log_prob(DATA).sum(1).where(GRID[:, 1] < limit, -math.inf)
    mean, sd = on_grid(heights)
    assert ((posterior.mean - mean) / sd).abs().max() < (0.25 if posterior.converged else 0.35)
    assert (posterior.stddev / sd - 1).abs().max() < 0.25 and warned(posterior, "failed")


def test_noise_with_a_hard_edge_falls_back_on_noisy_rows():
    def noise(clean):
        return Uniform(clean - 0.5, clean + 0.5)

    posterior = fit(lambda theta: theta, [0.2], Normal(0.0, 10.0), noise=noise, max_simulations=3000)
    assert_accurate(posterior, torch.tensor([0.2]), torch.tensor([12**-0.5]))


def test_other_noise_and_other_data_reuse_the_stored_runs():
    store = torchvbsl.Simulations()
    fit(simulations=store)
    assert torch.allclose(store.data.float(), line(store.theta.float()), atol=1e-5)
    posterior = fit(None, DATA + 0.05, noise=0.15, simulations=store, max_simulations=None)
    assert_accurate(posterior, *conjugate(0.15**2 * torch.eye(8), DATA + 0.05))
    assert posterior.num_simulations == 0 and posterior.grade != "none"


def test_a_posterior_beyond_all_stored_runs_is_not_cut_off():
    store, far = torchvbsl.Simulations(), line(torch.tensor([-3.0, 2.0]))
    theta = torch.quasirandom.SobolEngine(2, True, 0).draw(200) * 5 - 2.5
    store.add(theta, line(theta))
    posterior = fit(observed=far, simulations=store, max_simulations=30)
    assert_accurate(posterior, *conjugate(0.01 * torch.eye(8), far))


@pytest.mark.slow
def test_rounds_by_hand_and_a_table(tmp_path):
    store, noise = torchvbsl.Simulations(), lambda clean: LogNormal(clean.log(), 0.05)
    data = (DATA / 2).exp()
    exact = on_grid(noise(curve(GRID)).log_prob(data).sum(1))
    for _ in range(4):
        theta = fit(None, data, noise=noise, simulations=store, max_simulations=None).propose(25)
        store.add(pd.DataFrame(theta.numpy(), columns=["a", "b"]), curve(theta))
    store.to_pandas().to_csv(tmp_path / "runs.csv", index=False)
    for rows in (store, tmp_path / "runs.csv"):
        assert_accurate(fit(None, data, noise=noise, simulations=rows, max_simulations=None), *exact)


def test_many_data_sets_share_their_runs():
    data_sets = [DATA, DATA + 0.05]
    posteriors = torchvbsl.fit_many(line, PRIOR, data_sets, noise=0.1, seed=0, progress=False)
    for posterior, data in zip(posteriors, data_sets, strict=True):
        assert_accurate(posterior, *conjugate(0.01 * torch.eye(8), data))
    assert posteriors[1].num_reused > 0


def test_batches_fill_the_workers():
    calls = []
    method = torchvbsl.Auto(batch_size=32)
    posterior = fit(lambda theta: calls.append(len(theta)) or line(theta), method=method, chunk_size=None)
    assert_accurate(posterior, *EXACT)
    totals = [row["simulations"] for row in posterior.history]
    assert max(calls) <= 2 and not any(np.diff(totals) % 32)


@pytest.mark.slow
def test_a_resumed_fit_ends_where_an_unbroken_one_does(tmp_path):
    def crash():
        raise OSError("the disk is full")

    whole = fit(curve, (DATA / 2).exp(), noise=0.02)
    with pytest.raises(OSError, match="disk"):
        fit(Counting(curve, whole.num_simulations - 3, crash), (DATA / 2).exp(), noise=0.02, run_dir=tmp_path)
    assert_identical(fit(Counting(curve), (DATA / 2).exp(), noise=0.02, run_dir=tmp_path, resume=True), whole)


def test_data_that_the_model_cannot_make_get_no_grade():
    posterior = fit(observed=DATA + 3 * (TIMES - 1).square())
    assert posterior.grade == "none" and warned(posterior, "cannot reproduce")


@pytest.mark.slow
def test_diagnose_adds_the_stated_noise():
    posterior = fit()
    settings = {"seed": 0, "progress": False, "chunk_size": 4096}
    assert not torchvbsl.diagnose(posterior, line, PRIOR, DATA, **settings).warnings
    checks = ["prior_predictive", "posterior_predictive"]
    assert torchvbsl.diagnose(posterior, line, PRIOR, DATA, checks=checks, **settings).passed
    bent = DATA + 3 * (TIMES - 1).square()
    assert not torchvbsl.diagnose(posterior, line, PRIOR, bent, checks=checks, **settings).passed
    refits = {"calibration": 20, "fit_settings": {"max_simulations": 30}}
    report = torchvbsl.diagnose(posterior, line, PRIOR, DATA, checks=[], **refits, **settings)
    assert report["calibration"].passed


def test_a_direct_likelihood_takes_stated_noise():
    assert_accurate(fit(method="vbsl", max_simulations=None), *EXACT)


@pytest.mark.slow
def test_a_fit_on_a_gpu():
    with FakeGPU():
        posterior = fit(device="cuda")
    assert_accurate(posterior, *EXACT)


def test_without_noise_a_process_leads_on_a_small_budget():
    posterior = small_problems.fit(max_simulations=100)
    assert posterior.details["emulator"] == "gaussian_process"
    assert ((posterior.mean - small_problems.EXACT_MEAN) / small_problems.EXACT_SD).abs().max() < 0.5
    assert (posterior.stddev / small_problems.EXACT_SD - 1).abs().max() < 0.3


def test_a_noiseless_simulator_and_a_dear_likelihood_are_pointed_to_noise():
    with pytest.raises(ValueError, match="`noise"):
        fit(noise=None)
    likelihood = torchvbsl.Estimated(lambda theta: Normal(line(theta), 0.01).log_prob(DATA).sum(1))
    assert warned(fit(None, None, noise=None, likelihood=likelihood, max_simulations=300), "`noise`")


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (0.0, "positive"),
        ([0.1, 0.2], "shape"),
        (Normal(0.0, 1.0), "function of the simulator's output"),
        (lambda clean, sigma: Normal(clean, sigma), "noise takes 'sigma'"),
        (lambda clean: clean, "must return a torch distribution"),
        (lambda clean: Normal(clean[:, :3], 1.0), "shape"),
        (lambda clean: Poisson(clean.exp()), "observed"),
    ],
)
def test_bad_noise_is_refused(noise, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(noise=noise)


def test_a_series_with_other_labels_than_its_sds_is_refused():
    observed = pd.Series(DATA.numpy(), list("abcdefgh"))
    with pytest.raises(ValueError, match="'a'"):
        fit(observed=observed, noise=pd.Series(0.1, list("bcdefghi")))
