"""No tensor of the torch simulators is made on the wrong device."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.fake_gpu import FakeGPU
from torchvbsl.models import MODELS, exchange_rate_returns
from torchvbsl.models.public.tasks import TASKS
from torchvbsl.simulation.seeded import SeededSimulator

LATTICE = np.arange(20).reshape(4, 5) % 3 == 0
CASES = {
    "normal_location": ({}, None, [0.3]),
    "g_and_k": ({}, exchange_rate_returns(["USD", "JPY", "EUR"]), [0, 0.01, 0.2, 0.1] * 3 + [0.8, 0.6, 0.5]),
    "stable": ({"summaries": "mcculloch"}, None, [1.5, 0.5, 1, 0]),
    "cell": ({}, {"initial": LATTICE, "images": np.stack([LATTICE] * 3)}, [0.4, 0.05]),
    "ma2": ({}, None, [0.6, 0.2]),
    "toad": ({}, None, [1.7, 35, 0.6]),
}


class OnlyOn(TorchFunctionMode):
    """Fails on the first tensor that is made anywhere else."""

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        for item in result if isinstance(result, tuple) else [result]:
            assert not isinstance(item, torch.Tensor) or item.device.type == self.device, func
        return result


def built(name, device, rows=4, dtype=torch.float64, kernel=True):
    fields, data, theta = CASES[name]
    model = MODELS[name](**fields, kernel=kernel).build(data, device)
    return model, torch.tensor(theta, dtype=dtype, device=device).repeat(rows, 1)


def summaries(model, theta):
    data = model.simulator(theta)
    assert data.shape[1:] == model.observed.shape
    return data if model.summary is None else model.summary(data)


def test_the_guard_notices_a_stray_tensor():
    with pytest.raises(AssertionError), OnlyOn("meta"):
        torch.arange(3)


@pytest.mark.parametrize("name", CASES)
def test_another_device_gets_the_torch_simulator_and_its_own_prior(name):
    model, _ = built(name, "meta")
    assert not isinstance(model.simulator, SeededSimulator) and model.observed.is_meta
    with OnlyOn("meta"):
        assert all(distribution.rsample((3,)).is_meta for distribution in model.prior.values())


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_default_device_is_never_used(name, dtype):
    model, theta = built(name, "cpu", dtype=dtype, kernel=False)
    with OnlyOn("cpu"), torch.device("meta"):
        result = summaries(model, theta)
    assert result.isfinite().all()


@pytest.mark.parametrize("name", [*sorted(set(CASES) - {"cell"}), "influenza"])
def test_a_simulator_and_its_summary_never_wait(name):
    fields, data, theta = CASES.get(name, ({}, None, [1.7, 0.5]))
    with FakeGPU() as gpu:
        model, theta = MODELS[name](**fields).build(data, "cuda"), torch.tensor([theta] * 3).double().cuda()
        with gpu.counting() as waits:
            result = summaries(model, theta)
        assert result.is_cuda and result.shape == (3, len(model.summary_names))
    assert not waits


@pytest.mark.parametrize("images", [2, 12])
def test_the_cell_simulator_waits_four_times_whatever_its_steps(images):
    with FakeGPU() as gpu:
        model = MODELS["cell"]().build({"initial": LATTICE, "images": np.stack([LATTICE] * images)}, "cuda")
        theta = torch.tensor([[0.4, 0.05], [1.0, 0.0]]).cuda()
        with gpu.counting() as waits:
            assert summaries(model, theta).is_cuda
    assert waits.total() == 4


class BlankWheel:
    def observation(self, task, number, variant=""):
        return torch.zeros(100 if variant == "_distractors" else 8).double()

    def design_matrix(self):
        return torch.ones(100, 10).double()


@pytest.mark.parametrize("name", TASKS)
def test_a_public_task_follows_theta_and_waits_only_to_integrate_on_the_host(name):
    model = TASKS[name](BlankWheel(), 1)
    theta = model.prior.sample((3,))
    with FakeGPU() as gpu:
        theta = theta.cuda()
        with gpu.counting() as waits:
            assert model.simulator(theta).is_cuda
    assert waits.total() == (name in ("sir", "lotka_volterra"))


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
@pytest.mark.parametrize("name", CASES)
def test_cuda_matches_the_cpu_kernel(name, assert_same_distribution):
    model, theta = built(name, "cuda", rows=1000)
    result = summaries(model, theta)
    assert result.is_cuda and all(d.sample().is_cuda for d in model.prior.values())
    assert_same_distribution(result.cpu().numpy(), summaries(*built(name, "cpu", rows=1000)).numpy())
