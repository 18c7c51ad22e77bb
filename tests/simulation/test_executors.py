"""Executors and a real Dask cluster on loopback give the posterior that one process gives."""

import multiprocessing
import os
import signal
import socket
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import torch

from tests.small_problems import EVERY_METHOD, NOISE, assert_identical, fit, noisy, warned
from torchvbsl import per_draw
from torchvbsl.models import MA2
from torchvbsl.simulation.workers import executors

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
forks_with_threads = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


def one_draw(theta, rng):
    return rng.normal(theta, NOISE)


def dying_once(marker):
    """Kills its worker in the first call after the pilot."""

    def simulator(theta):
        if len(theta) > 20:
            try:
                marker.mkdir()
            except FileExistsError:
                return noisy(theta)
            os.kill(os.getpid(), signal.SIGKILL)
        return noisy(theta)

    return simulator


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
@pytest.mark.parametrize("method", EVERY_METHOD)
def test_dask_gives_the_same_posterior(client, method):
    settings = {"method": method, "max_simulations": 1500, "chunk_size": 50}
    assert_identical(fit(workers=client, **settings), fit(**settings))


def test_dask_brings_back_the_error_and_stays_usable(client):
    with pytest.raises(ZeroDivisionError, match="at theta = "):
        fit(lambda theta: 1 // 0, workers=client)
    assert client.submit(abs, -1).result() == 1


def test_max_time_does_not_wait_for_dask(client, tmp_path):
    def waiting(theta):
        while not (tmp_path / "released").exists():
            threading.Event().wait(0.02)

    try:
        assert warned(fit(waiting, workers=client, max_time=0.5), "max_time")
    finally:
        (tmp_path / "released").touch()


@pytest.mark.slow
def test_a_dask_worker_killed_in_mid_run_changes_nothing(client, tmp_path):
    posterior = fit(dying_once(tmp_path / "died"), workers=client.scheduler.address, chunk_size=50)
    assert (tmp_path / "died").exists()
    assert_identical(posterior, fit(chunk_size=50))


def test_an_address_without_a_scheduler_is_refused(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_CONNECTION_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match="No Dask scheduler answers"):
            fit(workers=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


@pytest.mark.slow
def test_processes_give_the_same_posterior_from_a_kernel_cut_finer():
    model = MA2().build()
    settings = {"max_simulations": 2000, "chunk_size": None, "likelihood": "pooled"}
    problem = (model.simulator, model.prior, model.observed)
    assert_identical(fit(*problem, workers=2, **settings), fit(*problem, **settings))


@pytest.mark.slow
@needs_fork
@forks_with_threads
def test_a_standard_process_pool_takes_closures_and_survives_a_death(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        posterior = fit(dying_once(tmp_path / "died"), workers=pool)
    assert (tmp_path / "died").exists()
    assert_identical(posterior, fit())


@needs_fork
@forks_with_threads
def test_a_broken_pool_with_its_own_setup_is_not_replaced(tmp_path):
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork"), initializer=int) as pool,
        pytest.raises(RuntimeError, match="takes no more work"),
    ):
        fit(dying_once(tmp_path / "died"), workers=pool)


def test_threads_give_the_same_posterior_and_need_no_pickling():
    lock = threading.Lock()
    simulator = per_draw(lambda theta, rng: lock and one_draw(theta, rng))
    with ThreadPoolExecutor(3) as pool:
        posterior = fit(simulator, workers=pool, chunk_size=7)
        with pytest.raises(ValueError, match="per_draw"):
            fit(workers=pool)
    assert_identical(posterior, fit(per_draw(one_draw)))


@pytest.mark.parametrize("workers", [0, -1, 1.5, True, "4", None, torch.device("cpu")])
def test_other_workers_are_refused(workers):
    with pytest.raises((TypeError, ValueError), match="workers must be"):
        fit(workers=workers)
