"""`workers=N`: real processes, which are killed, interrupted and left waiting."""

import importlib.util
import os
import random
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest
import torch
from numpy.random import normal

from tests.small_problems import assert_identical, fit, noisy, warned
from torchvbsl import per_draw
from torchvbsl.simulation.chunks import split
from torchvbsl.simulation.job import Job
from torchvbsl.simulation.workers import CAN_FORK, open_workers, processes
from torchvbsl.simulation.workers.remote import WorkerDied
from torchvbsl.simulation.workers.serialization import SerializedJob

THETA = torch.arange(16.0)[:, None]
needs_fork_server = pytest.mark.skipif(not CAN_FORK, reason="needs the fork server")


@pytest.fixture(scope="module")
def pool():
    with open_workers(2, Job(noisy)) as workers:
        yield workers


def simulate(workers, simulator, chunk_size=2, theta=THETA):
    job = Job(simulator)
    return torch.cat([o.values for _, o in sorted(workers.completed(job, split(theta, 1, job, chunk_size)))])


def here(simulator, chunk_size=2):
    with open_workers(1, Job(simulator)) as workers:
        return simulate(workers, simulator, chunk_size)


def ends_soon(pid):
    for _ in range(500):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.01)
    return False


@pytest.mark.slow
def test_closures_draw_from_every_global_generator_as_they_do_here(pool):
    from scipy.stats import norm

    frozen, gauss = norm(0, 1), random.gauss

    def simulator(theta):
        columns = [torch.randn(len(theta)).numpy(), normal(size=len(theta)), frozen.rvs(len(theta))]
        return np.stack([*columns, [gauss(0, 1) for _ in theta]], 1)

    values = simulate(pool, simulator)
    assert torch.equal(values, here(simulator))
    assert len(values.unique()) == values.numel()


def test_workers_take_the_default_dtype(pool):
    torch.set_default_dtype(torch.float64)
    try:
        assert simulate(pool, lambda theta: torch.randn(len(theta))).dtype == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_two_workers_share_the_chunks_and_the_threads(pool, tmp_path):
    deadline = time.time() + 60

    def simulator(theta):
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 2 and time.time() < deadline:  # one may start late
            time.sleep(0.01)
        limits = [int(os.environ[f"{name}_NUM_THREADS"]) for name in ("NUMBA", "OPENBLAS", "OMP")]
        return [[os.getpid(), torch.get_num_threads(), *limits]] * len(theta)

    values = simulate(pool, simulator)
    assert len(values[:, 0].unique()) == 2 and os.getpid() not in values[:, 0]
    assert values[:, 1:].max() <= max(1, torch.get_num_threads() // 2)


def test_threads_are_divided_and_a_lower_limit_stands(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 16)
    monkeypatch.setenv("OMP_NUM_THREADS", "16")
    monkeypatch.setenv("MKL_NUM_THREADS", "2")
    limits = processes.thread_limits(4)
    assert (limits["OMP_NUM_THREADS"], limits["MKL_NUM_THREADS"]) == ("4", "2")


@pytest.mark.slow
@needs_fork_server
def test_a_death_costs_its_own_chunk_alone(pool, tmp_path):
    def simulator(theta):
        with (tmp_path / "calls").open("a") as log:
            log.write(f"{int(theta[0])}\n")
        if theta[0] == 6 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return noisy(theta)

    assert torch.equal(simulate(pool, simulator), here(noisy))
    assert sorted(map(int, (tmp_path / "calls").read_text().split())) == [0, 2, 4, 6, 6, 8, 10, 12, 14]


def test_a_row_that_always_kills_is_named(pool):
    cause = "exit code 7" if CAN_FORK else "TerminatedWorkerError"
    with pytest.raises(WorkerDied, match=rf"{cause}.*5 attempts, at theta = \[11.0\]"):
        simulate(pool, lambda theta: os._exit(7) if (theta == 11).any() else theta, chunk_size=8)


def test_the_users_error_and_traceback_survive(pool):
    class SolverError(Exception):
        def __init__(self, step, reason):
            super().__init__(f"step {step}: {reason}")
            self.step = step

    def stiff_solver(theta):
        if (theta == 5).any():
            raise SolverError(12, "stiff")
        return theta

    with pytest.raises(SolverError, match=r"^step 12: stiff\n.*theta = \[5.0\]") as caught:
        simulate(pool, stiff_solver, chunk_size=16)
    assert caught.value.step == 12 and "in stiff_solver" in str(caught.value.__cause__)

    def holding_a_lock(theta):
        raise ValueError(threading.Lock())

    with pytest.raises(RuntimeError, match=r"(?s)cannot be copied.*in holding_a_lock.*ValueError"):
        simulate(pool, holding_a_lock, chunk_size=16)


@needs_fork_server  # an executor has one queue, so the job cannot be sent to the worker that asked for it
def test_a_large_job_goes_once_to_each_worker(pool, monkeypatch):
    table, sizes, request = torch.arange(500_000.0), [], SerializedJob.request

    def measured(self, chunk, with_job):
        sizes.append(len(content := request(self, chunk, with_job)))
        return content

    monkeypatch.setattr(SerializedJob, "request", measured)
    theta = torch.arange(200.0)[:, None]
    assert torch.equal(simulate(pool, lambda theta: table[theta.long()], 1, theta), theta)
    assert 1 <= sum(size > 10_000 for size in sizes) <= 4


def test_a_module_that_workers_cannot_import_is_sent_to_them(pool, tmp_path, monkeypatch):
    (tmp_path / "private.py").write_text("FACTOR = 3\ndef simulator(theta):\n    return FACTOR * theta\n")
    spec = importlib.util.spec_from_file_location("only_here", tmp_path / "private.py")
    monkeypatch.setitem(sys.modules, "only_here", module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    assert torch.equal(simulate(pool, module.simulator), 3 * THETA)


def test_what_cannot_be_pickled_is_refused():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to workers"):
        fit(lambda theta: lock and noisy(theta), workers=2)


@pytest.mark.slow
def test_a_generator_copied_to_each_worker_is_reported():
    rng = np.random.default_rng(0)
    try:
        said = fit(lambda t: t.numpy() + rng.normal(size=t.shape), workers=2, max_simulations=200).warnings
    except ValueError as refusal:  # when the workers happen to stay in step
        said = [str(refusal)]
    assert any("same noise" in sentence and "generator of its own" in sentence for sentence in said)


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["Ctrl-C", "max_time"])
def test_a_hanging_program_does_not_hold_the_fit(stop, tmp_path):
    parent = os.getpid()

    def hanging(theta, rng):
        program = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
        (tmp_path / str(program.pid)).touch()
        with suppress(FileExistsError):
            (tmp_path / "first").mkdir()
            if stop == "Ctrl-C":
                os.kill(parent, signal.SIGINT)
        program.wait()

    posterior = fit(per_draw(hanging), workers=2, max_time=2 if stop == "max_time" else None)
    assert not posterior.converged and warned(posterior, "max_time" if stop == "max_time" else "interruption")
    assert all(ends_soon(int(path.name)) for path in tmp_path.iterdir() if path.is_file())


@pytest.mark.slow
@needs_fork_server
def test_a_script_needs_no_guard_and_its_workers_die_with_it(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os, time, torch\n"
        "from torchvbsl.simulation.chunks import split\n"
        "from torchvbsl.simulation.job import Job\n"
        "from torchvbsl.simulation.workers import open_workers\n"
        "print('started', flush=True)\n"
        "job = Job(lambda theta: os.write(1, b'%d\\n' % os.getpid()) and time.sleep(600))\n"
        "with open_workers(2, job) as workers:\n"
        "    list(workers.completed(job, split(torch.zeros(2, 1), 0, job, 1)))\n"
    )
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, stdout=subprocess.PIPE) as script:
        lines = [script.stdout.readline() for _ in range(3)]
        script.kill()
    assert lines[0] == b"started\n" and all(ends_soon(int(line)) for line in lines[1:])


@pytest.mark.slow
def test_systems_that_cannot_fork_give_the_same_posterior(monkeypatch):
    monkeypatch.setattr("torchvbsl.simulation.workers.CAN_FORK", False)
    assert_identical(fit(lambda theta: noisy(theta), workers=2), fit())
