"""A fit on a GPU, with workers that have none (other processes) and that have one (this process)."""

from concurrent.futures import Executor, Future

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from tests.fake_gpu import FakeGPU, on_gpu
from tests.small_problems import NOISE, fit, noisy
from torchvbsl import VBSL, per_draw
from torchvbsl.simulation.chunks import split
from torchvbsl.simulation.job import Job, Outcome
from torchvbsl.simulation.workers import serialization
from torchvbsl.simulation.workers.task import run_task

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="the workers must have no GPU")
SHORT = {"method": VBSL(iterations=1, draws=8, simulations_per_draw=10), "device": "cuda"}


class Inline(Executor):
    """A worker that shares this process, and so its GPU."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(function(*arguments))
        return future


@pytest.fixture(scope="module")
def without_gpu():
    import loky

    with loky.ProcessPoolExecutor(1) as pool:
        yield pool


@pytest.fixture(autouse=True)
def gpu(monkeypatch):
    """A tensor of the stand-in would unpickle anywhere, so a job that holds one is refused here."""
    reduce = serialization._JobPickler.reducer_override

    def checked(pickler, value):
        assert not on_gpu(value), "a tensor on the GPU"
        return reduce(pickler, value)

    monkeypatch.setattr(serialization._JobPickler, "reducer_override", checked)
    with FakeGPU():
        yield


def simulators():
    """Made inside a function, so that the workers need not import this file."""
    return {
        "per_draw": per_draw(lambda theta, rng: rng.normal(theta, NOISE)),
        "numpy": lambda theta: np.random.normal(theta.cpu().numpy(), NOISE),
        "cpu only": lambda theta: np.random.normal(theta.numpy(), NOISE),
        "torch": lambda theta: theta + NOISE * torch.randn_like(theta),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", simulators())
def test_workers_without_a_gpu_simulate_on_their_cpu(name, without_gpu):
    assert fit(simulators()[name], workers=without_gpu, **SHORT).warnings == fit(**SHORT).warnings


def test_names_fixed_values_and_gaps_travel_without_a_gpu(without_gpu):
    def simulator(theta):
        level = theta["level"].cpu().numpy()[:, None]
        return np.random.normal(level, theta["sd"].cpu().numpy()[:, None], (len(level), 3))

    observed = torch.tensor([0.5, torch.nan, 0.7], device="cuda")
    settings = {"named": True, "summary": lambda data: data.nanmean(1), "workers": without_gpu}
    assert fit(
        simulator, {"level": Normal(0.0, 1.0), "sd": 0.5}, observed, **settings, **SHORT
    ).num_simulations


def test_a_job_leaves_its_gaps_on_the_host():
    job = Job(abs, lambda data: data.isnan(), (2,), gaps=torch.tensor([False, True], device="cuda"))
    (chunk,) = split(torch.ones(1, 2), 0, job, 1)
    reply = run_task(serialization.SerializedJob(job).request(chunk, True))
    assert serialization.load_reply(reply).values.tolist() == [[0, 1]]


def test_workers_with_a_gpu_use_it():
    def simulator(theta):
        assert theta.is_cuda
        return noisy(theta)

    assert torch.equal(fit(simulator, workers=Inline(), **SHORT).mean, fit(simulator, **SHORT).mean)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_reply_from_a_gpu_loads_with_and_without_one(dtype, without_gpu):
    reply = serialization.dump_reply(Outcome(torch.ones(2, 1, dtype=dtype, device="cuda")))
    assert serialization.load_reply(reply).values.is_cuda
    there = without_gpu.submit(lambda: repr(serialization.load_reply(reply).values)).result()
    assert there == repr(torch.ones(2, 1, dtype=dtype))


@pytest.mark.parametrize("name", ["torch", "cpu only"])
def test_a_worker_without_a_gpu_is_still_checked(name, without_gpu):
    plain = simulators()[name]

    def simulator(theta):
        return plain(theta) + 5 * torch.cuda.is_available()

    with pytest.raises(ValueError, match="A worker computed other results"):
        fit(simulator, workers=without_gpu, **SHORT)
