import math
import warnings

import pytest
import torch
from torch.distributions import Normal

from torchvbsl.checks import importance_warning, pareto_k, pareto_smooth, reweight


def normals(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def towards(target, draws):
    return (target.log_prob(draws) - Normal(0.0, 1.0).log_prob(draws)).sum(1)


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_k_recovers_the_shape_of_pareto_weights(shape):
    uniform = torch.special.ndtr(normals(100_000))
    error = (1 + shape) / math.sqrt(3 * math.sqrt(100_000))
    assert pareto_k(-shape * uniform.log()) == pytest.approx(shape, abs=3 * error)


def test_smoothing_agrees_with_arviz():
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    if not hasattr(arviz, "psislw"):
        pytest.skip("needs ArviZ 0.x")
    log_weights = 2 * normals(1000)
    expected, k = arviz.psislw(log_weights.numpy().copy())
    smoothed = pareto_smooth(log_weights + 1e4)
    assert smoothed.k == pytest.approx(float(k), abs=1e-6)
    torch.testing.assert_close(smoothed.weights.log(), torch.from_numpy(expected), atol=1e-6, rtol=0)


def test_degenerate_weights():
    assert pareto_k(torch.zeros(100)) == -math.inf
    assert pareto_k(1e6 * normals(100)) == math.inf
    assert pareto_smooth(normals(100).where(normals(100, seed=1) > 0, -math.inf)).weights.isfinite().all()
    for bad in (torch.zeros(3), torch.zeros(50, 2), torch.full((50,), math.nan)):
        with pytest.raises(ValueError, match="log_weights"):
            pareto_k(bad)


def test_reweighting_finds_the_targets_moments_and_names_the_parameter():
    draws = normals(4000, 2)
    found = reweight(draws, towards(Normal(torch.tensor([0.0, 0.5]), torch.tensor([1.0, 0.8])), draws))
    assert ((found.shift - torch.tensor([0.0, 0.5])).abs() < 3 * found.shift_error).all()
    assert ((found.log_sd_ratio - torch.tensor([1.0, 0.8]).log()).abs() < 3 * found.log_sd_error).all()
    assert "off in b" in importance_warning(found, ["a", "b"])


def test_a_narrow_fit_fires_and_a_close_one_stays_quiet():
    draws = normals(4000, 3)
    assert "Pareto k" in importance_warning(reweight(draws, towards(Normal(0.0, 4.0), draws)), "abc")
    assert importance_warning(reweight(draws, towards(Normal(0.05, 1.05), draws)), "abc") is None


def test_a_heavy_tail_of_nearly_equal_weights_is_harmless():
    draws = normals(4000, 1)
    found = reweight(draws, 1e-8 * draws[:, 0] ** 10)
    assert found.k > 0.7
    assert importance_warning(found, "a") is None


def test_noise_raises_no_alarm_once_it_is_declared():
    def alarms(noise):
        cases = (
            reweight(normals(500, 2, seed=s), 1.5 * normals(500, seed=s + 100), noise) for s in range(100)
        )
        return sum(importance_warning(case, "ab") is not None for case in cases)

    assert alarms(0.0) > 10
    assert alarms(1.5) <= 2


def test_noise_hides_no_real_fault():
    draws = normals(1000, 1)
    log_weights = towards(Normal(0.8, 1.0), draws) + normals(1000, seed=1)
    assert importance_warning(reweight(draws, log_weights, 1.0), "a") is not None
