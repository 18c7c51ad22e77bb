import numpy as np
import pytest
import torch
from scipy import stats

from torchvbsl.models import Stable
from torchvbsl.models.compiled.variates import fill_stable
from torchvbsl.models.stable.mcculloch import estimate, mcculloch_summaries
from torchvbsl.models.stable.simulator import quantile_statistics, simulate

LEVELS = np.array([0.002, 0.05, 0.25, 0.5, 0.75, 0.95, 0.998])


@pytest.mark.parametrize(
    ("alpha", "beta"), [(1.5, 0.5), (2.0, 0.7), (1.999, -1.0), (1.1, 1.0), (1.101, -0.99), (1.0, 0.0)]
)
def test_draws_follow_scipys_s0_distribution(alpha, beta, monkeypatch):
    monkeypatch.setattr(stats.levy_stable, "parameterization", "S0")
    n = 200_000
    plain = simulate(torch.tensor([[alpha, beta, 2.0, -3.0]], dtype=torch.float64), n)[0].numpy()
    standard = np.empty(n)
    fill_stable(np.uint64(0x9876_5432_10FE_DCBA), alpha, beta, standard)
    for draws in (plain, 2 * standard - 3):
        levels = stats.levy_stable.cdf(np.quantile(draws, LEVELS), alpha, beta, loc=-3.0, scale=2.0)
        assert (abs(levels - LEVELS) < 4.5 * np.sqrt(LEVELS * (1 - LEVELS) / n)).all()


def test_observed_summaries():
    data = Stable(kernel=False).build().observed.numpy()
    q05, q25, q50, q75, q95 = np.quantile(data, [0.05, 0.25, 0.5, 0.75, 0.95])
    expected = [
        np.log((q95 - q05) / (q75 - q25)),
        (q95 + q05 - 2 * q50) / (q95 - q05),
        np.log(q75 - q25),
        q50,
    ]
    assert len(data) == 500
    np.testing.assert_allclose(Stable().build().observed, expected)


@pytest.mark.parametrize("theta", [[1.5, 0.5, 1.0, 0.0], [1.2, -0.7, 3.0, 5.0], [1.7, 0.0, 0.1, -1.0]])
def test_mcculloch_recovers_the_parameters(theta):
    data = simulate(torch.tensor([theta], dtype=torch.float64), 400_000)
    error = estimate(quantile_statistics(data))[0].numpy() - theta
    assert (abs(error) < [0.02, 0.05, 0.02 * theta[2], 0.03 * theta[2]]).all()


def test_mcculloch_summaries_are_clipped_logits():
    light_tailed = torch.linspace(0, 1, 101, dtype=torch.float64)[None] ** 2
    np.testing.assert_allclose(mcculloch_summaries(light_tailed)[0, :2], [np.log(0.975 / 0.025)] * 2)
    plain = Stable(kernel=False).build()
    alpha, beta, gamma, delta = estimate(plain.summary(plain.observed[None]))[0].tolist()
    expected = [*np.log([(alpha - 1.1) / (2 - alpha), (1 + beta) / (1 - beta), gamma]), delta]
    np.testing.assert_allclose(Stable(summaries="mcculloch").build().observed, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("summaries", "n", "theta"),
    [
        ("quantiles", 500, [1.35, 0.6, 2.0, -1.0]),
        ("quantiles", 9, [1.1, -1.0, 1e-3, 0.0]),
        ("mcculloch", 100, [2.0, 0.3, 1.0, 4.0]),
    ],
)
def test_kernel_matches_the_torch_simulator(summaries, n, theta, summaries_at, assert_same_distribution):
    data = {"y": np.arange(n)}
    fused, plain = (Stable(summaries, kernel).build(data) for kernel in (True, False))
    assert_same_distribution(summaries_at(fused, theta, 10_000), summaries_at(plain, theta, 4000))


def test_prior_is_standard_normal_on_the_papers_scale():
    prior = Stable().build().prior
    alpha, beta, gamma, delta = (prior[name].sample((5000,)) for name in ("alpha", "beta", "gamma", "delta"))
    for unconstrained in (
        ((alpha - 1.1) / (2 - alpha)).log(),
        ((1 + beta) / (1 - beta)).log(),
        gamma.log(),
        delta,
    ):
        assert stats.kstest(unconstrained, "norm").pvalue > 1e-4


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="quantiles or mcculloch, not 'moments'"):
        Stable(summaries="moments").build()
    with pytest.raises(ValueError, match="one repeated value"):
        Stable().build({"y": [0.0] * 18 + [1.0, -1.0]})
