"""On a GPU a step waits for the host once, and is the step that the CPU takes."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.fake_gpu import FakeGPU
from torchvbsl import families, optim
from torchvbsl.families import spectral

OPTIMIZERS = {
    "natural": partial(optim.NaturalGradient, lr=0.05),
    "adaptive": partial(optim.AdaptiveNaturalGradient, warmup=1),
    "printed": partial(optim.AdaptiveNaturalGradient, lr=0.1, rule="printed", warmup=1),
    "trust_region": optim.TrustRegion,
    "rate": lambda parts: optim.AdaptiveRate([{"params": q.parameters()} for q in parts], 0.01, warmup=1),
}
FAMILIES = {
    **families.FAMILIES,
    "low_rank": partial(families.LowRankGaussian, rank=2),
    "mixture": partial(families.GaussianMixture, components=3),
    "parts": partial(families.GaussianMixture, components=3),
    "network": lambda dim, dtype, device: families.Bayesian(network(dim).to(device, dtype)).q,
}
CASES = [
    *((family, name, 3) for family in FAMILIES for name in ("adaptive", "trust_region")),
    *((family, name, 33) for family in ("natural", "low_rank") for name in ("adaptive", "trust_region")),
    *((family, name, 3) for family in ("natural", "parts") for name in ("natural", "printed", "rate")),
    ("cholesky", "adaptive", 33),
]


def network(dim):
    torch.manual_seed(0)
    return nn.Linear(dim - 1, 1)


def steps(family, name, dim, device, watch):
    """Towards a far wider Gaussian, so that steps meet the family's edge. The last gradient is NaN."""
    q = FAMILIES[family](dim, dtype=torch.float64, device=device)
    if family in ("mixture", "parts"):
        q.weights.assign({0: 0.0, 2: -1.0})
    optimizer, sizes = OPTIMIZERS[name](q.parts() if family == "parts" else [q]), []
    theta = torch.randn(8, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
    for spread in (3.0, 2.5, 3.5, torch.nan):
        optimizer.zero_grad()
        (-q().log_prob(spread * theta).mean()).backward()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optim.RejectedStepWarning)
            watch(optimizer.step)
        sizes.append(optimizer.step_size)
    return [parameter.detach().cpu() for parameter in q.parameters()], sizes, optimizer.rejected_steps


@pytest.mark.slow
@pytest.mark.parametrize(("family", "name", "dim"), CASES)
def test_a_step_waits_once_and_is_the_step_of_the_cpu(family, name, dim):
    def watch(step):
        with gpu.counting() as waits:
            step()
        assert waits.total() == 1, waits

    expected = steps(family, name, dim, "cpu", lambda step: step())
    with FakeGPU() as gpu:
        found = steps(family, name, dim, "cuda", watch)
    assert expected[2] >= 1
    assert_close(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize(("family", "name", "dim"), CASES)
def test_a_step_on_cuda_waits_once_and_is_the_step_of_the_cpu(family, name, dim):
    def watch(step):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                step()
            finally:
                torch.cuda.set_sync_debug_mode("default")
        assert sum("called a synchronizing" in str(warning.message) for warning in caught) <= 1

    expected = steps(family, name, dim, "cpu", lambda step: step())
    assert_close(steps(family, name, dim, "cuda", watch), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("family", ["cholesky", "natural", "diagonal", "low_rank", "skewed", "mixture"])
def test_a_family_never_waits(family):
    with FakeGPU() as gpu:
        q = FAMILIES[family](3, device="cuda")
        with gpu.counting() as waits:
            member = q()
            loss = member.log_prob(member.sample((4,))).sum() + member.mean.sum() + member.stddev.sum()
            direction = q.natural_gradient(torch.autograd.grad(loss, list(q.parameters())))
            results = [q.fisher_coordinates(direction), q.validity(q.moved(direction, 0.01))]
            results += q.moments() if family not in ("skewed", "mixture") else []
        assert not waits and all(result.is_cuda for result in results)


def test_an_indefinite_precision_gives_nan_where_an_error_would_wait():
    with FakeGPU():
        q = families.NaturalGaussian(2, device="cuda")
        q.quadratic.data[0, 1] = 3.0
        assert q().mean.isnan().all() and q().entropy().isnan()


def test_a_search_that_outlasts_its_rounds_is_finished(monkeypatch):
    expected = steps("natural", "trust_region", 3, "cpu", lambda step: step())
    monkeypatch.setattr(optim.trust_region, "_ROUNDS", 2)
    with FakeGPU():
        assert_close(steps("natural", "trust_region", 3, "cuda", lambda step: step()), expected)


@pytest.mark.parametrize("size", [1, 2, 5, 16])
def test_the_iterations_that_stand_in_for_eigh_hold_for_singular_and_repeated_eigenvalues(size):
    torch.manual_seed(0)
    axes = torch.linalg.qr(torch.randn(size, size).double()).Q
    values = torch.logspace(3, -6, size).double()
    values[2:4], values[4:6] = 1.0, 0.0
    matrix = (axes * values) @ axes.T
    with FakeGPU():
        found, vectors, root = (
            t.cpu() for t in (*spectral.eigh(matrix.cuda()), spectral.symmetric_root(matrix.cuda()))
        )
    assert_close(matrix @ vectors, vectors * found, rtol=0, atol=1e-10)
    assert_close(vectors.T @ vectors, torch.eye(size).double())
    assert_close(root, (axes * values.sqrt()) @ axes.T, rtol=0, atol=1e-5)
