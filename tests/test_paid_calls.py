"""A call that has finished is not lost, one that hangs is named or ended, and a worker is not trusted."""

import importlib
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest
import torch
from torch.distributions import Normal

from tests.small_problems import (
    EVERY_METHOD,
    NOISE,
    OBSERVED,
    Counting,
    assert_accurate,
    assert_identical,
    fit,
    warned,
)
from torchvbsl import VBIL, Auto, Estimated, Simulations, per_draw
from torchvbsl.posterior import report
from torchvbsl.simulation.workers import CAN_FORK

pytestmark = pytest.mark.slow

POND = """
import numpy as np

class Pond:
    background = 0.0

def seeded(theta, rng):
    return theta + Pond.background + 0.2 * rng.normal()

def unseeded(theta, rng):
    return seeded(theta, np.random.default_rng())
"""


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    monkeypatch.setattr(report, "write_report", lambda *_: None)


@pytest.mark.parametrize("name", ["seeded", "unseeded"])
def test_a_worker_that_computes_something_else_is_refused(name, tmp_path, monkeypatch):
    (tmp_path / "pond.py").write_text(POND)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pond", raising=False)
    pond = importlib.import_module("pond")
    pond.Pond.background = 2.0
    with pytest.raises(ValueError, match="Workers import modules afresh"):
        fit(per_draw(getattr(pond, name)), Normal(0.0, 3.0), [3.0], workers=2, chunk_size=None)


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_an_error_loses_only_the_running_call(method, tmp_path):
    def crash():
        raise RuntimeError("the node went down")

    settings = {"method": method, "max_simulations": 6000, "chunk_size": 50}
    unbroken = fit(**settings)
    settings |= {"run_dir": tmp_path, "resume": True}
    after = unbroken.num_simulations - 60
    with pytest.raises(RuntimeError, match="node"):
        fit(Counting(after=after, action=crash), **settings)
    simulator = Counting()
    assert_identical(fit(simulator, **settings), unbroken)
    assert simulator.rows <= 60 + 50


def test_a_store_keeps_the_calls_before_an_error():
    store, simulator = Simulations(), Counting(after=3000, action=lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit(simulator, method="vbsl", chunk_size=50, simulations=store)
    assert 2950 <= len(store) <= 3000


@pytest.mark.skipif(not CAN_FORK, reason="a timeout needs the fork server")
def test_a_hanging_row_is_named_and_a_timeout_gets_past_it(tmp_path):
    parent = os.getpid()

    def hanging(theta, rng):
        """The first call that hangs presses Ctrl-C, once the others have had time to finish."""
        if rng.random() < 0.01:
            with suppress(FileExistsError):
                (tmp_path / "hung").mkdir()
                time.sleep(2)
                os.kill(parent, signal.SIGINT)
            time.sleep(1000)
        return rng.normal(theta, NOISE)

    settings = {"workers": 8, "chunk_size": None, "method": Auto(0.15), "run_dir": tmp_path, "resume": True}
    stuck = fit(per_draw(hanging), max_time=60, **settings)
    assert warned(stuck, "at theta = [", "had not returned", "timeout")
    posterior = fit(per_draw(hanging), timeout=0.3, **settings)
    assert posterior.converged and warned(posterior, "overran the timeout", "at theta = [")
    assert_accurate(posterior)


def test_a_second_process_cannot_resume_a_folder_in_use(tmp_path):
    code = "import filelock, sys\nwith filelock.FileLock(sys.argv[1]): print(flush=True); input()"
    fit(run_dir=tmp_path, max_simulations=200)
    arguments = [sys.executable, "-c", code, tmp_path / "checkpoint.lock"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="Another process is running"):
            fit(run_dir=tmp_path, resume=True)
        holder.communicate(b"\n")
    assert fit(run_dir=tmp_path, resume=True).converged


def test_a_running_fit_holds_its_folder(tmp_path):
    def intrude():
        with pytest.raises(ValueError, match="Another process is running"):
            fit(run_dir=tmp_path, resume=True)

    simulator = Counting(after=300, action=intrude)
    assert fit(simulator, run_dir=tmp_path).converged and simulator.rows > 300


def test_rows_are_written_once_and_zeros_among_them_are_refused(tmp_path):
    fit(run_dir=tmp_path, max_simulations=300)
    written = {file: file.stat().st_mtime_ns for file in tmp_path.glob("checkpoint.auto.store-*")}
    fit(run_dir=tmp_path, resume=True)
    assert written and all(file.stat().st_mtime_ns == then for file, then in written.items())
    file = max(tmp_path.glob("checkpoint.auto.store-*"), key=lambda file: file.stat().st_size)
    content = bytearray(file.read_bytes())
    content[1500:2500] = bytes(1000)
    file.write_bytes(content)
    with pytest.raises(ValueError, match=f"{file.name} .*damaged"):
        fit(run_dir=tmp_path, resume=True)


def test_an_estimated_likelihood_runs_on_the_workers(tmp_path):
    def estimate(theta):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.01)
        return Normal(theta, NOISE).log_prob(OBSERVED).sum(1) + 0.1 * torch.randn(len(theta))

    settings = {"likelihood": Estimated(estimate), "method": VBIL(iterations=3), "chunk_size": None}
    parallel = fit(None, observed=None, workers=4, **settings)
    assert len({int(file.name) for file in tmp_path.iterdir()} - {os.getpid()}) == 4
    assert_identical(parallel, fit(None, observed=None, **settings))
