"""A run that is killed, interrupted or out of budget goes on to where an unbroken one ends."""

import errno
import itertools
import os
import signal
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torchvbsl
from tests.small_problems import (
    EVERY_METHOD,
    OBSERVED,
    PRIOR,
    Counting,
    assert_accurate,
    assert_identical,
    fit,
    noisy,
    warned,
)
from torchvbsl.posterior import report
from torchvbsl.run.run import Run

pytestmark = pytest.mark.slow

every_method = pytest.mark.parametrize("method", EVERY_METHOD)
BUDGET = 6000


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    """They would take most of the time here."""
    monkeypatch.setattr(report, "write_report", lambda p, run, _: p.save(run.directory / "posterior.pt"))


@cache
def unbroken(method):
    return fit(method=method, max_simulations=BUDGET)


def resumed(folder, method="auto", simulator=noisy, **settings):
    return fit(
        simulator, method=method, run_dir=folder, resume=True, **{"max_simulations": BUDGET} | settings
    )


def assert_unbroken(posterior, method):
    assert_identical(posterior, unbroken(method))
    assert posterior.warnings == [
        w.replace("Raise max_simulations.", "Raise max_simulations, and go on with resume=True.")
        for w in unbroken(method).warnings
    ]
    assert str(posterior.history) == str(unbroken(method).history)


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@every_method
def test_after_an_error_the_fixed_simulator_goes_on_from_the_finished_work(method, tmp_path):
    total = unbroken(method).num_simulations
    with pytest.raises(ZeroDivisionError):
        resumed(tmp_path, method, Counting(after=0.8 * total, action=lambda: 1 / 0))
    fixed = Counting()
    assert_unbroken(resumed(tmp_path, method, fixed, seed=None), method)
    assert fixed.rows < 0.6 * total


@every_method
def test_ctrl_c_in_the_pilot_and_in_later_simulations_returns_and_resumes(method, tmp_path):
    for after in (1, 10, 200, 100):
        posterior = resumed(tmp_path, method, Counting(after=after, action=press_ctrl_c))
        assert not posterior.converged and warned(posterior, "interruption", "resume=True")
    assert_unbroken(resumed(tmp_path, method), method)


@every_method
def test_ctrl_c_may_land_on_any_line(method, tmp_path):
    """It is pressed on the n-th line that the package runs, counting from the start of the run."""
    package, enter = str(Path(torchvbsl.__file__).parent), Run.next_seed.__code__
    for line in (7 + int(3.3**power) for power in range(3, 9)):
        lines = itertools.count()
        started = False

        def trace(frame, event, _, line=line, lines=lines):
            nonlocal started
            started = started or frame.f_code is enter
            if started and event == "line" and next(lines) == line:
                sys.settrace(None)
                press_ctrl_c()
            return trace if frame.f_code.co_filename.startswith(package) else None

        previous = sys.gettrace()
        sys.settrace(trace)
        try:
            posterior = resumed(tmp_path, method)
        finally:
            sys.settrace(previous)
        assert posterior.stddev.isfinite().all()
    assert_unbroken(resumed(tmp_path, method), method)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_kill_9_in_a_simulation_or_in_the_middle_of_a_checkpoint(tmp_path):
    script = f"""
import itertools, os, signal, sys
import lightning.pytorch, torch.utils.tensorboard
from tests.small_problems import Counting, fit, noisy

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

fit(max_simulations=300)  # the children share its imports
for method in {EVERY_METHOD}:
    for moment in ("simulation", "checkpoint"):
        if os.fork() == 0:
            writes = itertools.count()
            if moment == "checkpoint":
                os.fsync = lambda file: next(writes) == 1 and die(os.ftruncate(file, 99))
            simulator = Counting(after=300, action=die) if moment == "simulation" else noisy
            folder = os.path.join(sys.argv[1], method)
            fit(simulator, method=method, max_simulations={BUDGET}, run_dir=folder, resume=True)
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL, (method, moment)
"""
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(
        [sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[1], env=environment, check=True
    )
    for method in EVERY_METHOD:
        assert (tmp_path / method / "checkpoint.pt").exists()
        posterior = resumed(tmp_path / method, method)
        assert posterior.num_simulations == unbroken(method).num_simulations
        assert torch.allclose(posterior.reference_draws, unbroken(method).reference_draws, atol=1e-9)


@every_method
def test_a_larger_budget_goes_on_and_counts_every_simulation(method, tmp_path):
    simulator = Counting()
    assert not resumed(tmp_path, method, simulator, max_simulations=200).converged
    posterior = resumed(tmp_path, method, simulator, max_simulations=100_000)
    assert 200 < posterior.num_simulations <= 100_000
    assert 2 <= simulator.rows - posterior.num_simulations <= 32  # The resumed run repeats one small call.
    assert_accurate(posterior)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"observed": OBSERVED + 1e-4}, "the observed summaries"),
        ({"summary": lambda x: 2 * x}, "the observed summaries"),
        ({"observed": [0.0] * 3}, r"size \(was 2, is 3\)"),
        ({"prior": PRIOR | {"b": Normal(0.0, 1.1)}}, "the prior"),
        ({"prior": {("a", "b"): MultivariateNormal(torch.zeros(2), torch.eye(2) * 0.9 + 0.1)}}, "the prior"),
        ({"prior": dict(reversed(PRIOR.items()))}, "the parameters' names"),
        ({"seed": 1}, r"seed \(was '0', is '1'\)"),
        ({"method": "vbsl"}, r"method \(was 'auto', is 'vbsl'\)"),
        ({"chunk_size": 5}, "chunk_size"),
    ],
)
def test_a_checkpoint_from_another_problem_is_refused_with_what_differs(change, named, tmp_path):
    resumed(tmp_path, max_simulations=40)
    before = (tmp_path / "checkpoint.pt").read_bytes()
    with pytest.raises(ValueError, match=f"another problem. What differs: .*{named}"):
        resumed(tmp_path, **change)
    assert (tmp_path / "checkpoint.pt").read_bytes() == before


def test_a_simulator_whose_results_have_changed_is_warned_of(tmp_path):
    resumed(tmp_path, max_simulations=200)
    assert warned(resumed(tmp_path, simulator=lambda theta: noisy(theta) + 0.1), "simulator has changed")


@every_method
def test_a_finished_run_is_kept(method, tmp_path):
    resumed(tmp_path, method)
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ValueError, match="already holds a run"):
        fit(method=method, run_dir=tmp_path)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert_unbroken(resumed(tmp_path, method, lambda theta: 1 / 0), method)
    (tmp_path / "checkpoint.pt").unlink()
    with pytest.raises(ValueError, match="no checkpoint to resume"):
        resumed(tmp_path, method)


@every_method
def test_a_full_disk_spoils_nothing(method, tmp_path, monkeypatch):
    writes = itertools.count()

    def filling_up(file):
        if next(writes) >= 3:
            os.ftruncate(file, 99)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"(?s)No space.*resume=True"):
        patch.setattr(os, "fsync", filling_up)
        resumed(tmp_path, method)
    assert not list(tmp_path.glob(".*"))
    assert_unbroken(resumed(tmp_path, method), method)
