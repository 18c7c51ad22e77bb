"""Stored rows and checkpoints after the slips of ordinary work: edits, copies, timeouts and stray files."""

import errno
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from torch.distributions import Normal

import torchvbsl
from tests.fake_gpu import FakeGPU
from tests.small_problems import NOISE, OBSERVED, PRIOR, assert_accurate, fit, noisy, warned
from torchvbsl import Simulations, per_draw
from torchvbsl.posterior import report
from torchvbsl.run import lock
from torchvbsl.simulation.stores import folders
from torchvbsl.simulation.workers import CAN_FORK

NEGATIVE = torch.tensor([-1.5, 0.3])
DOUBLE = dict.fromkeys("ab", Normal(torch.tensor(0.0).double(), 1.0))


def edited(theta):
    return noisy(theta) + 1.5 * (theta[:, :1] < -0.5)


def store_of(theta, data):
    store = Simulations()
    store.add(theta, data)
    return store


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "chunk_size"), [(PRIOR, None), (PRIOR, 4096), (DOUBLE, None)])
def test_an_edit_where_the_posterior_lies_is_refused_and_no_edit_is_not(prior, chunk_size):
    store = Simulations()
    settings = {"observed": NEGATIVE, "simulations": store, "chunk_size": chunk_size}
    fit(**settings)
    before = len(store)
    with pytest.raises(ValueError, match="another simulator"):
        fit(edited, prior, **settings)
    assert len(store) == before
    assert warned(fit(edited, prior, max_simulations=0, **settings), "nothing can test")
    assert not fit(noisy, prior, **settings).warnings


def test_rows_that_were_kept_for_their_results_are_set_aside():
    torch.manual_seed(0)
    data = noisy(theta := torch.randn(40_000, 2))
    kept = (data - OBSERVED).norm(dim=1) < 0.8
    posterior = fit(simulations=(store := store_of(theta[kept], data[kept])))
    assert_accurate(posterior)
    assert warned(posterior, "rejection ABC") and len(store) == kept.sum()


def test_rows_with_less_or_more_noise_are_not_used():
    torch.manual_seed(0)
    theta = torch.randn(3000, 2)
    with pytest.raises(ValueError, match="another simulator"):
        fit(simulations=store_of(theta, theta + 3 * NOISE * torch.randn_like(theta)))


def test_rows_that_were_added_many_times_count_once():
    torch.manual_seed(0)
    store = store_of(theta := torch.randn(6000, 2), data := noisy(theta))
    for _ in range(5):
        store.add(theta, data)
    posterior = fit(None, simulations=store)
    assert_accurate(posterior)
    assert posterior.num_reused <= 6000 and "30,000 stored rows are copies" in posterior.notices[0]


def test_equal_counts_on_a_grid_are_no_copies(tmp_path):
    store = Simulations()
    for name in ("first.csv", "second.csv"):
        (tmp_path / name).write_text("a,y\n1,0\n1,1\n2,1\n2,1\n")
        assert store.add_table(tmp_path / name, ["a"]) == 4


@pytest.mark.slow
def test_a_store_from_the_cpu_serves_a_gpu():
    fit(simulations=(store := Simulations()), chunk_size=None)
    with FakeGPU():
        posterior = fit(simulations=store, chunk_size=None, device="cuda", max_simulations=300)
    assert posterior.num_reused > 100 and not warned(posterior, "stored rows")


def mean_of(theta, n):
    return theta + torch.randn(len(theta), n, 2).mean(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second"), [(partial(mean_of, n=10), partial(mean_of, n=1000)), (noisy, edited)]
)
def test_a_finished_run_notices_an_edit(first, second, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "write_report", lambda *_: None)
    settings = {"observed": NEGATIVE, "run_dir": tmp_path, "resume": True, "chunk_size": None}
    fit(first, **settings)
    assert not fit(first, **settings).warnings
    assert warned(fit(second, **settings), "simulator has changed")


@pytest.mark.slow
@pytest.mark.skipif(not CAN_FORK, reason="a timeout needs the fork server")
def test_rows_that_timed_out_run_again_under_a_longer_timeout():
    def slow(theta, rng):
        time.sleep(0.4 * (rng.random() < 0.03))
        return rng.normal(theta, NOISE)

    settings = {"simulations": (store := Simulations()), "chunk_size": None}
    assert warned(fit(per_draw(slow), timeout=0.2, workers=4, max_simulations=300, **settings), "overran")
    failed = store.theta[store.data.isnan().all(1)]
    assert warned(fit(None, **settings), "overran")
    posterior = fit(per_draw(slow), timeout=30, workers=4, max_simulations=300, **settings)
    assert not warned(posterior, "overran") and not warned(posterior, "failed")
    assert (
        len(failed) and (torch.cdist(failed, store.theta[store.data.isfinite().all(1)]).amin(1) < 1e-6).all()
    )


@pytest.mark.parametrize("cut", [-6, -8, -11])
def test_a_half_written_line_gives_way_and_a_moved_file_adds_nothing(cut, tmp_path):
    text, store = "a,b,y\n0.1,1.5,3.25\n0.2,2.5,7.5\n0.3,3.5,171.75\n", Simulations(tmp_path / "store")
    (path := tmp_path / "rows.csv").write_text(text[:cut])
    store.add_table(path, ["a", "b"])
    path.write_text(text)
    (tmp_path / "store" / "_moved").mkdir()
    assert (
        store.add_table(path) == 1
        and store.add_table(path.rename(tmp_path / "store" / "_moved" / "rows.csv")) == 0
    )
    assert store.data.flatten().tolist() == [3.25, 7.5, 171.75]
    assert len(pd.read_parquet(tmp_path / "store")) == 3


def test_a_finished_file_needs_no_last_line_ending(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a,y\n0.1,3.25\n0.2,7.5")
    store = Simulations()
    assert [store.add_table(path, ["a"]), store.add_table(path)] == [2, 0]
    path.write_text("a,y\n0.1,3.25\n0.2,7.5\n0.3,1.5")
    assert store.add_table(path) == 1 and store.data.flatten().tolist() == [3.25, 7.5, 1.5]


def test_small_files_are_merged_under_a_reader(tmp_path):
    store = Simulations(tmp_path)
    for number in range(200):
        store.add([[number]], [[2.0 * number]])
        if number == 20:
            early = Simulations(tmp_path).contents()
    assert len(list(tmp_path.glob("*.parquet"))) <= 64
    assert early.data(np.arange(21))[:, 0].tolist() == list(range(0, 42, 2))
    assert Simulations(tmp_path).data[:, 0].tolist() == list(range(0, 400, 2))
    assert sorted(pd.read_parquet(tmp_path)["theta"]) == list(range(200))


def test_parquet_as_other_programs_write_it(tmp_path):
    grids = pa.array([[[1.0, 2.0], [3.0, 4.0]], None, [[5.0, 6.0], [7.0, 8.0]]])
    others = {
        "at": pd.date_range("2024", periods=3),
        "note": ["ok", None, "slow"],
        "__index_level_0__": [4, 7, 9],
    }
    table = pa.table({"a": [0.1, 0.2, 0.3], "y": grids, **others})
    (folder := tmp_path / "out").mkdir()
    (folder / "_SUCCESS").touch()
    for number, part in enumerate([table[:2], table[2:]]):
        pq.write_table(part, folder / f"part-{number}.snappy.parquet")
    store = Simulations()
    with pytest.warns(UserWarning, match=r"'at' \(times\), 'note' .*'__index_level_0__'.*columns="):
        store.add_table(folder, ["a"])
    np.testing.assert_array_equal(store.data, [[1, 2, 3, 4], [np.nan] * 4, [5, 6, 7, 8]])
    posterior = fit(None, {"a": Normal(0.0, 1.0)}, torch.zeros(2, 2), simulations=folder)
    assert warned(posterior, "'note'")


def test_a_column_that_was_left_out_can_be_asked_for(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a,index,y,remark\n0.1,5.5,1,\n0.2,6.5,2,ran twice\n")
    store = Simulations()
    store.add_table(path, ["a"], columns=["index", "y"])
    assert store.data.tolist() == [[5.5, 1], [6.5, 2]]


@pytest.mark.parametrize("record", ["", "{}"])
def test_a_stray_file_and_a_lost_record_are_named_and_cost_no_row(record, tmp_path):
    Simulations(tmp_path).add([[1.0, 2.0]], [[3.0]], ["a", "b"])
    pd.DataFrame({"z": [1]}).to_parquet(tmp_path / "notes.parquet")
    (tmp_path / "_store.json").write_text(record)
    with pytest.warns(UserWarning) as caught:
        assert Simulations(tmp_path).to_pandas().to_dict("records") == [{"a": 1, "b": 2, "x_0": 3}]
    assert all(any(name in str(w.message) for w in caught) for name in ("notes.parquet", "_store.json"))


def test_a_read_only_store_is_read(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    fit(simulations=tmp_path)
    monkeypatch.setattr(folders, "write_atomically", refuse)
    posterior = fit(simulations=tmp_path)
    assert posterior.num_reused > 200 and warned(posterior, "cannot be written")
    assert_accurate(posterior)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock to take away")
def test_without_file_locks_a_live_holder_is_respected_and_a_dead_one_is_not(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    code = "import filelock, socket, sys\nsocket.gethostname = lambda: 'another-node'\n"
    code += "with filelock.SoftFileLease(sys.argv[1], lease_duration=1.5): print(flush=True); input()"
    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 1.5)
    arguments = [sys.executable, "-c", code, tmp_path / "checkpoint.lease"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="Another process is running"):
            lock.take_lock(tmp_path / "checkpoint.lock")
        holder.kill()
    taken = lock.take_lock(tmp_path / "checkpoint.lock")
    assert taken.is_locked
    taken.release()


@pytest.mark.parametrize("place", ["between", "report"])
def test_ctrl_c_keeps_the_finished_posteriors_of_many(place, tmp_path, monkeypatch):
    def press(*_):
        os.kill(os.getpid(), signal.SIGINT)

    def pressing(**case):
        if case["run_dir"].name == "1":
            press()
        return torchvbsl.fit(**case)

    monkeypatch.setattr(report, "write_report", press if place == "report" else lambda *_: None)
    if place == "between":
        monkeypatch.setattr(sys.modules[torchvbsl.fit_many.__module__], "fit", pressing)
    settings = {"seed": 0, "progress": False, "run_dir": tmp_path}
    with pytest.warns(torchvbsl.InferenceWarning, match="interruption"):
        first, *others = torchvbsl.fit_many(noisy, PRIOR, [OBSERVED] * 3, **settings)
    assert_accurate(first)
    assert [other.grade for other in others] == ["none", "none"]
    with pytest.raises(ValueError, match="already holds fits"):
        torchvbsl.fit_many(noisy, PRIOR, [OBSERVED] * 3, **settings)


def test_a_task_of_a_slurm_job_logs_and_ignores_other_checkpoints(tmp_path, monkeypatch):
    from lightning.pytorch.loggers import CSVLogger
    from lightning.pytorch.utilities import rank_zero_only

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    Path("hpc_ckpt_1.ckpt").write_text("another program's")
    trainer = torchvbsl.parts.TrainerSettings(logger=CSVLogger("logs"))
    fit(method=torchvbsl.VBSL(iterations=3), trainer=trainer)
    assert len(pd.read_csv(next(tmp_path.rglob("metrics.csv")))) == 3


def test_a_refused_job_array_ends_the_rounds_with_an_error(tmp_path):
    for name, body in {
        "sbatch": "exit 1",
        "torchvbsl": "mkdir round_1; echo {} > round_1/summary.json",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    script = Path(__file__).parents[1] / "examples" / "job_array" / "rounds.sh"
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    ran = subprocess.run(["bash", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert ran.returncode == 1 and "refused the array of round 1" in ran.stderr
