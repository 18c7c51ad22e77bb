"""Fits on a GPU: calls, waits and placement under the stand-in, and results on a real one if there is one."""

import contextlib
import math

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn
from torch.distributions import Normal, Poisson, Uniform

import torchvbsl
from tests.fake_gpu import FakeGPU
from tests.small_problems import NOISE, OBSERVED, assert_accurate, assert_identical, noisy
from tests.small_problems import fit as small_fit
from torchvbsl import VBSL, Auto, TrainerSettings
from torchvbsl.emulators import Neural, Polynomial, Rows
from torchvbsl.emulators.neural import LearnedSummaries
from torchvbsl.emulators.neural.training import Schedule
from torchvbsl.emulators.region import Region
from torchvbsl.parts import LIKELIHOODS
from torchvbsl.simulation.job import Chunk, Job

BRIEF = VBSL(draws=16, simulations_per_draw=20, iterations=2)


def fit(*arguments, **settings):
    return small_fit(*arguments, **{"chunk_size": None, "device": "cuda"} | settings)


@pytest.fixture
def fake():
    with FakeGPU(devices=2) as gpu:
        yield gpu


@pytest.fixture(params=["fake", pytest.param("real", marks=pytest.mark.gpu)])
def cuda(request):
    if request.param == "real" and not torch.cuda.is_available():
        pytest.skip("needs CUDA")
    with FakeGPU() if request.param == "fake" else contextlib.nullcontext():
        yield


def recording(sizes, simulator=noisy):
    def recorded(theta):
        sizes.append(len(theta))
        return simulator(theta)

    return recorded


def test_the_stand_in_counts_waits_and_refuses_mixed_devices(fake):
    x = torch.ones(3, device="cuda", requires_grad=True)
    with fake.counting() as waits:
        x.square().sum().backward()
        assert x.grad.is_cuda and not waits
        float(x.grad.sum()), x[x > 0], x.cpu(), torch.ones(2).cuda(), x.tolist()
    assert waits.total() == 5
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)


@pytest.mark.slow
def test_the_simulator_gets_each_batch_whole(cuda):
    sizes = []
    fit(recording(sizes), method=VBSL(draws=128, simulations_per_draw=40, iterations=2))
    assert sizes[-2:] == [5120, 5120]
    sizes.clear()
    posterior = fit(recording(sizes))
    assert_accurate(posterior)
    assert len(sizes) <= 4 + posterior.details["batches"]


def test_a_batch_that_memory_cannot_hold_is_run_in_parts():
    def small_memory(theta):
        if len(theta) > 3:
            raise torch.OutOfMemoryError
        return theta * 2 if theta[0, 0] >= 2 else theta[:, 0] * math.nan

    theta = torch.arange(8.0)[:, None].repeat(1, 2)
    values = Job(small_memory, row_shape=(2,))(Chunk(theta, np.arange(8, dtype=np.uint64))).values
    assert values[:2].isnan().all() and torch.equal(values[2:], 2 * theta[2:].double())


def counts_with_failures(theta):
    x = (4 * noisy(theta)).round()
    return torch.cat([x, 0 * x[:, :1]], 1).where(torch.rand_like(x[:, :1]) > 0.1, math.nan)


HARD = {"simulator": counts_with_failures, "observed": torch.tensor([2.0, -1, 0]), "summary": lambda x: x + 1}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        HARD,
        {"family": "natural", "gradient": "least_squares", "optimizer": "trust_region"},
        {"family": "low_rank"},
        {"family": "skewed"},
        {"family": "diagonal", "optimizer": "adadelta", "likelihood": "plug_in"},
    ],
    ids=["default", "hard", "trust_region", "low_rank", "skewed", "adadelta"],
)
def test_a_vbsl_iteration_waits_at_most_ten_times(settings, fake):
    marks = []
    trainer = TrainerSettings(
        callbacks=[LambdaCallback(on_train_batch_start=lambda *_: marks.append(len(fake.waits)))]
    )
    prior = {"a": Uniform(-3.0, 3.0), "b": Normal(0.0, 1.0)}
    fit(
        prior=prior,
        method=VBSL(draws=32, simulations_per_draw=20, iterations=14),
        trainer=trainer,
        **settings,
    )
    worst = int(np.diff(marks).argmax())
    assert 0 < marks[worst + 1] - marks[worst] <= 10, " ".join(fake.waits[marks[worst] : marks[worst + 1]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [Polynomial(), Neural(), LearnedSummaries()], ids=lambda s: type(s).__name__
)
def test_an_emulator_neither_waits_at_each_step_of_training_nor_when_it_is_evaluated(settings, fake):
    torch.manual_seed(0)
    unconstrained, ticks = torch.randn(200, 2, dtype=torch.float64, device="cuda"), []
    region = Region(unconstrained.mean(0), torch.eye(2, dtype=torch.float64, device="cuda"))
    near, zeros = unconstrained[:, 0].isfinite(), torch.zeros_like(unconstrained[0])
    rows = Rows(
        unconstrained,
        noisy(unconstrained) + torch.randn_like(unconstrained[:, :1]) * unconstrained,
        near,
        lambda x: x[:, 0].isfinite(),
        region,
        zeros,
        zeros,
        torch.exp,
        tick=lambda: ticks.append(len(fake.waits)),
    )
    emulator = settings.fit(rows)
    assert isinstance(settings, Polynomial) or np.count_nonzero(np.diff(ticks)) < len(ticks) / 10
    emulator.log_likelihood(unconstrained), emulator.in_training_range(unconstrained)
    with fake.counting() as waits:
        assert (
            emulator.log_likelihood(unconstrained).is_cuda
            and emulator.in_training_range(unconstrained).is_cuda
        )
    assert not waits


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        *({"method": BRIEF, "likelihood": name} for name in LIKELIHOODS if name != "pooled"),
        {"method": BRIEF, "family": "mixture"},
        {"method": torchvbsl.VBIL(draws=8, iterations=2)},
        {
            "method": torchvbsl.BSLMCMC(chains=4, population=24, simulations_per_draw=12),
            "max_simulations": 3000,
        },
        {"method": torchvbsl.ABC(accepted=200), "max_simulations": 3000},
        {"method": Auto(emulator="neural"), "max_simulations": 150},
        {"prior": {"a": Poisson(1.0), "b": lambda a: Normal(a, 1.0)}, "max_simulations": 200},
    ],
    ids=lambda s: str(s.get("likelihood") or s.get("family") or type(s.get("method", s)).__name__),
)
def test_no_operation_mixes_devices(settings, cuda):
    assert fit(**settings).mean.isfinite().all()


def raw(shape, counts=False):
    def simulator(theta):
        values = theta[:, :1] + torch.randn(len(theta), math.prod(shape), device=theta.device)
        return (torch.poisson(values.exp()) if counts else values).view(-1, *shape)

    return {"simulator": simulator, "observed": simulator(torch.zeros(1, 2))[0], "max_simulations": 300}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (((20, 2),), {"method": Auto(emulator="readings")}),
        (((20,), True), {"method": Auto(emulator="readings")}),
        (((14, 2), True), {"method": Auto(emulator="series")}),
        (((9, 9),), {"method": Auto(emulator="image")}),
        (((14,),), {"method": Auto(emulator="sample")}),
        (((40,),), {"method": Auto(learn_summaries=True)}),
        (
            ((9, 9),),
            {"method": Auto(embedding=nn.Sequential(nn.Flatten(), nn.Linear(81, 3)))},
        ),
    ],
    ids=["readings", "counts", "series", "image", "sample", "convolutions", "embedding"],
)
def test_no_emulator_of_raw_data_mixes_devices(data, settings, cuda, monkeypatch):
    monkeypatch.setattr("torchvbsl.emulators.structures.learning.Schedule", lambda *_: Schedule(3, 16, 0.01))
    torch.manual_seed(0)
    posterior = fit(**raw(*data), **settings)
    assert posterior.mean.isfinite().all() and posterior.details["batches"] > 1


def test_a_simulator_that_moves_theta_itself_is_seeded_and_its_summary_gets_the_data_there(cuda):
    def run(sizes):
        weights = []

        def simulator(theta):
            weights.append(torch.ones(2, device="cuda"))  # CUDA starts within the first call
            return noisy(theta.cuda())

        return fit(recording(sizes, simulator), summary=lambda x: x * weights[0], device=None, method=BRIEF)

    first = run(sizes := [])
    state = torch.cuda.get_rng_state()
    assert_identical(first, run([]))
    assert sizes[-1] == 16 * 20 and torch.equal(state, torch.cuda.get_rng_state())


WRITTEN_FOR_THE_CPU = {
    "new tensors": lambda theta: theta + NOISE * torch.randn(len(theta), 2),
    "old tensors": lambda theta, scale=torch.full((2,), NOISE): theta + scale * torch.randn_like(theta),  # noqa: B008
    "numpy": lambda theta: np.random.normal(theta.numpy(), NOISE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITTEN_FOR_THE_CPU)
def test_a_model_that_was_written_for_the_cpu_runs_and_resumes(name, cuda, tmp_path):
    settings = {"summary": lambda x: torch.as_tensor(x) * torch.ones(2), "method": BRIEF}
    whole = fit(WRITTEN_FOR_THE_CPU[name], **settings)
    for budget in (500, None):
        resumed = fit(
            WRITTEN_FOR_THE_CPU[name], run_dir=tmp_path, resume=True, max_simulations=budget, **settings
        )
    assert_identical(whole, resumed)
    assert any("runs on the CPU" in sentence for sentence in whole.notices) == (name != "new tensors")


def test_a_fault_in_the_simulator_is_still_its_own(cuda):
    with pytest.raises(ZeroDivisionError):
        fit(lambda theta: 1 / 0)


def test_the_current_device_is_left_as_it_was(fake):
    torch.cuda.set_device(1)
    fit(method=BRIEF, device="cuda:0", observed=OBSERVED)
    assert torch.cuda.current_device() == 1
