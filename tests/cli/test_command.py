"""One run. The model in conftest has the exact posterior N(1, 1/5)."""

import json
from pathlib import Path

import pytest
import yaml

from torchvbsl.cli.config import new_folder

CUSTOM = ("model=custom", "model.path=model.py", "progress=false", "seed=0")
SHORT = ("method=vbsl", "method.iterations=3")


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def assert_exact(folder):
    level = summary(folder)["parameters"]["level"]
    assert level["mean"] == pytest.approx(1.0, abs=0.2 * 0.2**0.5)
    assert level["sd"] == pytest.approx(0.2**0.5, rel=0.15)


def test_a_users_model_and_file_give_the_exact_posterior_and_a_full_folder(command, pictures):
    Path("données (1).csv").write_text("Mes données\n\nN°;La valeur\n1;0,5\n2;1,5\n3;ND\n4;2,5\n5;0,5\n")
    ran = command(*CUSTOM, "data.path=données (1).csv", "data.columns=[la valeur]")
    assert ran.status == 0
    (folder,) = Path("outputs").iterdir()
    assert_exact(folder)
    assert "level" in ran.out and str(folder) in ran.out
    assert ran.err.count("Skipped 1 of 5 rows") == 1
    assert any("Skipped 1 of 5 rows" in sentence for sentence in summary(folder)["warnings"])
    assert yaml.safe_load((folder / "config.yaml").read_text())["data"]["path"] == "données (1).csv"
    assert {"posterior.pt", "posterior.png", "samples.csv"} <= {path.name for path in folder.iterdir()}
    assert list(folder.glob("events.out.tfevents.*"))


@pytest.mark.slow
def test_the_default_model_reads_the_bundled_rates_in_the_order_asked(command):
    ran = command("data.columns=[jpy,USD]", "model.kernel=false", "max_simulations=300", "hydra.run.dir=out")
    assert ran.status == 0 and "1,687 observations of JPY, USD" in ran.out
    assert list(summary("out")["parameters"])[::4] == ["A_JPY", "A_USD", "rho_JPY_USD"]


@pytest.mark.slow
def test_a_finished_run_is_kept_and_a_short_one_resumes(command):
    arguments = (*CUSTOM, "data.path=y.csv", "method=vbsl", "run_dir=out")
    assert "Not converged" in command(*arguments, "max_simulations=2000").out
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    refused = command(*arguments)
    assert refused.status == 1 and "resume=true" in refused.err
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
    assert command(*arguments, "resume=true").status == 0
    assert summary("out")["converged"]
    assert_exact("out")


def test_a_run_starts_from_an_earlier_one(command):
    arguments = (*CUSTOM, "data.path=y.csv", "method=vbsl", "method.iterations=1", "optimizer=natural")
    command(*arguments, "optimizer.lr=1e-9", "start={level:[2,0.1]}", "run_dir=first")
    command(*arguments, "optimizer.lr=1e-9", "start=first", "run_dir=second")
    assert summary("second")["parameters"]["level"]["mean"] == pytest.approx(2, abs=0.02)


def test_runs_of_the_same_second_get_their_own_folders():
    assert len({new_folder() for _ in range(100)}) == 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["model=nope"], "g_and_k"),
        (["sed=1"], "Did you mean seed?"),
        (["optimizer.rho=0.9"], "Add optimizer=NAME"),
        (["optimizer=adadelta", "optimizer.roh=0.9"], "rho"),
        (["method=vbsl", "method.draws=many"], "method.draws must be a whole number"),
        (["seed=0,1"], "--multirun"),
        (["seed=${nothing}"], "nothing"),
        (["y.csv"], "data.path=y.csv"),
        (["data.path=absent.csv"], "absent.csv: There is no such file"),
        (["data.columns=[GBP]"], "'USD', 'JPY', 'EUR'"),
        (["resume=true"], "run_dir=FOLDER"),
        (["run_dir=y.csv"], "is a file"),
        (["workers=many", "model.kernel=false", "progress=false"], "tcp://"),
        (["device=abacus"], "device=abacus"),
        (["start=absent"], "no file absent"),
        (["trainer.devices=2"], "workers"),
        (["max_simulations=-5", "model.kernel=false"], "max_simulations"),
        (["model=custom"], "model.path"),
        ([*CUSTOM], "no observation"),
        ([*CUSTOM, "data.path=y.csv", "model.summary=other"], "defines no `other`"),
        (["-m", "model=a,b"], "g_and_k"),
        (["-m", "seed=interval(0,1)"], "range"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_run(command, arguments, words):
    ran = command(*arguments)
    assert ran.status == 1
    assert ran.err.startswith("Error: ") and ran.err.count("\n") == 1 and words in ran.err
    assert not list(Path().glob("outputs/*"))


def test_the_users_own_errors_keep_their_traceback(command):
    ran = command(*CUSTOM, "data.path=y.csv", "model.simulator=broken")
    assert ran.status == 1
    assert "Traceback" in ran.err and "in broken" in ran.err and "theta" in ran.err
    Path("model.py").write_text("x = 1\nint('one')\n")
    assert 'model.py", line 2' in command(*CUSTOM, "data.path=y.csv").err


def test_a_users_warning_is_printed_once(command):
    with Path("model.py").open("a") as file:
        file.write("import warnings\ndef noisy(x):\n    warnings.warn('stiff')\n    return simulator(x)\n")
    assert command(*CUSTOM, *SHORT, "data.path=y.csv", "model.simulator=noisy").err.count("stiff") == 1


@pytest.mark.slow
def test_workers_give_the_result_of_one_process(command):
    distributed = pytest.importorskip("distributed")
    Path("model.py").write_text(
        "from neighbour import SIZE\n" + Path("model.py").read_text().replace("4)", "SIZE)")
    )
    Path("neighbour.py").write_text("SIZE = 4\n")
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(protocol="tcp://", **options) as cluster:
        for folder, workers in [("one", 1), ("dask", cluster.scheduler_address)]:
            ran = command(*CUSTOM, *SHORT, "data.path=y.csv", f"workers={workers}", f"run_dir={folder}")
            assert ran.status == 0, ran.err
    assert summary("dask")["parameters"] == summary("one")["parameters"]
