import numpy as np
import pytest
import torch
from scipy import stats

from torchvbsl.models import GAndK, exchange_rate_returns
from torchvbsl.models.g_and_k.kernel import increases

THREE = exchange_rate_returns(["USD", "JPY", "EUR"])
USUAL = [0.001, 0.007, -0.5, 0.3]
FOLDED = [0.0, 0.01, 1.0, -0.2]
# Outside the prior, where the fold reaches the octiles and a kernel that ignored it would be far off.
DEEPLY_FOLDED = [0.0, 0.01, 3.0, -0.4]


def quantile(z, location, scale, g, k):
    return location + scale * (1 + 0.8 * (1 - np.exp(-g * z)) / (1 + np.exp(-g * z))) * (1 + z**2) ** k * z


def shortened(n, series):
    rng = np.random.default_rng(0)
    return {f"s{i}": 0.01 * rng.normal(size=n) for i in range(series)}


def test_bundled_returns():
    assert [len(column) for column in THREE.values()] == [1687] * 3
    assert exchange_rate_returns("jpy")["JPY"][0] == pytest.approx(np.log(101.589 / 101.030))
    with pytest.raises(ValueError, match="from USD, JPY, EUR"):
        exchange_rate_returns(["GBP"])


def test_names_follow_the_columns():
    assert list(GAndK().build().prior) == ["A_USD", "B_USD", "g_USD", "k_USD"]
    assert list(GAndK().build(THREE).prior)[-1] == ("rho_USD_JPY", "rho_USD_EUR", "rho_JPY_EUR")


@pytest.mark.parametrize("decimals", [3, 15])
def test_observed_summaries_with_and_without_ties(decimals):
    data = {name: column.round(decimals) for name, column in THREE.items()}
    expected = []
    for column in data.values():
        e1, e2, e3, e4, e5, e6, e7 = np.quantile(column, np.arange(1, 8) / 8, method="inverted_cdf")
        expected += [e4, e6 - e2, (e6 + e2 - 2 * e4) / (e6 - e2), (e7 - e5 + e3 - e1) / (e6 - e2)]
    scores = stats.norm.ppf(stats.rankdata(list(data.values()), axis=1) / 1688)
    expected += list(np.corrcoef(scores)[np.tril_indices(3, -1)])
    np.testing.assert_allclose(GAndK().build(data).observed, expected, atol=1e-12)


def test_prior_is_normal_on_the_papers_scale():
    *marginals, correlation = GAndK().build(shortened(20, 2)).prior.values()
    a, b, g, k = (distribution.sample((5000,)).numpy() for distribution in marginals[:4])
    for odds, power in [
        ((a + 0.1) / (0.1 - a), 10),
        (b / (0.05 - b), 1),
        ((1 + g) / (1 - g), 1),
        ((k + 0.2) / (0.5 - k), 1),
    ]:
        assert stats.kstest(power * np.log(odds), stats.norm(0, 2).cdf).pvalue > 1e-4
    angle = correlation.sample((5000,))[:, 0].acos()
    assert stats.kstest((angle / np.pi).logit(), stats.norm(0, 1.75).cdf).pvalue > 1e-4


def test_torch_simulator_has_these_quantiles_and_this_copula():
    model = GAndK(kernel=False).build(shortened(40_000, 3))
    data = model.simulator(torch.tensor([USUAL * 3 + [0.8, -0.3, 0.1]], dtype=torch.float64))
    grid = np.linspace(-7, 7, 20_001)
    normals = np.interp(data[0].numpy(), quantile(grid, *USUAL), grid)
    assert stats.kstest(normals, "norm").pvalue.min() > 1e-4
    np.testing.assert_allclose(np.corrcoef(normals.T)[np.tril_indices(3, -1)], [0.8, -0.3, 0.1], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "theta"),
    [
        (1687, USUAL),
        (8, USUAL),
        (101, FOLDED),
        (101, DEEPLY_FOLDED),
        (200, [*USUAL, *DEEPLY_FOLDED, *FOLDED, 0.8, -0.3, 0.1]),
        (9, [*USUAL * 4, 0.5, 0.2, -0.4, 0.1, 0.3, 0.2]),
        (50, [*USUAL, *DEEPLY_FOLDED, *USUAL, -1.0, 0.5, -0.5]),
    ],
)
def test_kernel_matches_the_torch_simulator(n, theta, summaries_at, assert_same_distribution):
    data = shortened(n, {4: 1, 15: 3, 22: 4}[len(theta)])
    plain = summaries_at(GAndK(kernel=False).build(data), theta, 2000 if n > 1000 else 5000)
    # Short series have correlations with few values, which rounding must not tell apart.
    assert_same_distribution(summaries_at(GAndK().build(data), theta, 10_000).round(12), plain.round(12))


def test_the_shortcut_is_taken_only_where_it_is_exact_and_nearly_everywhere_there():
    z, rng = np.linspace(-8.6, 8.6, 2001), np.random.default_rng(0)
    points = rng.uniform([-1.5, -0.5], [1.5, 0.1], (2000, 2))
    truth = np.array([(np.diff(quantile(z, 0, 1, g, k)) > 0).all() for g, k in points])
    claimed = np.array([increases(g, k) for g, k in points])
    assert 0.2 < truth.mean() < 0.8 and truth[claimed].all() and claimed[truth].mean() > 0.95


@pytest.mark.parametrize("kernel", [True, False])
def test_impossible_correlations_give_nan(kernel, summaries_at):
    model = GAndK(kernel=kernel).build(shortened(20, 3))
    assert np.isnan(summaries_at(model, USUAL * 3 + [0.9, 0.9, -0.9], 2)).any(1).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"peg": np.r_[np.zeros(90), np.arange(10) / 100]}, "'peg' is the one value 0"),
        ({"price": np.exp(THREE["USD"].cumsum()) + 1}, "log returns, not prices"),
        ({"percent": 100 * THREE["USD"]}, "percentages"),
        ({"a": THREE["USD"], "b": -THREE["USD"]}, "a_b have the same or opposite ranks"),
    ],
)
def test_unsuitable_series_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        GAndK().build(data)
