"""Sweeps: their jobs, table, figures and launchers."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from torchvbsl.cli.config import open_hydra
from torchvbsl.cli.sweep.figures import comparison_figures
from torchvbsl.cli.sweep.plan import PlannedJob, compose_sweep, plan_jobs
from torchvbsl.cli.sweep.record import JobRecord
from torchvbsl.cli.sweep.resuming import SavedJobs
from torchvbsl.cli.sweep.table import save_table
from torchvbsl.cli.values import resolved

SWEEP = ("-m", "model=custom", "model.path=model.py", "method=vbsl", "method.iterations=4", "run_dir=out")
EXPERIMENT = """# @package _global_
defaults:
  - override /model: normal_location
  - override /method: vbsl
model:
  n: 8
hydra:
  sweeper:
    params:
      seed: 0,1
cases:
  slow rate: [optimizer=natural, optimizer.lr=0.1]
  Adadelta: [optimizer=adadelta, "optimizer.rho=0.8,0.9"]
"""


def rows(folder="out"):
    with (Path(folder) / "sweep.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def hyperparameters(folder):
    events = EventAccumulator(str(folder)).Reload()
    found = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG])
    return {key: getattr(value, value.WhichOneof("kind")) for key, value in found.hparams.items()}


@pytest.mark.slow
def test_failed_jobs_are_marked_and_the_others_go_on(command, pictures):
    ran = command(*SWEEP, "data.path=absent (1).csv,y.csv", "optimizer=natural,adadelta", "optimizer.rho=0.9")
    assert ran.status == 1 and "3 of 4 jobs failed" in ran.err and "Traceback" not in ran.err
    table = rows()
    assert [row["status"] == "failed" for row in table] == [True, True, True, False]
    assert "optimizer.rho" in table[0]["error"] and "absent (1).csv" in table[1]["error"]
    folder = Path("out", table[3]["folder"])
    summary = json.loads((folder / "summary.json").read_text())
    assert float(table[3]["mean/level"]) == summary["parameters"]["level"]["mean"]
    assert {"data.path": "y.csv", "optimizer": "adadelta"}.items() <= hyperparameters(folder).items()
    assert Path("out/marginals.png").exists() and Path("out/curves.png").exists()
    assert "level" in ran.out and "failed" in ran.out

    assert "already holds a sweep" in command(*SWEEP, "data.path=y.csv").err
    assert rows() == table


@pytest.mark.slow
def test_a_resumed_sweep_runs_its_failed_and_new_jobs_and_keeps_the_other(command):
    command(*SWEEP, "data.path=y.csv,later.csv")
    first = rows()
    for name in ("later.csv", "new.csv"):
        Path(name).write_text(Path("y.csv").read_text())
    ran = command(*SWEEP, "data.path=new.csv,y.csv,later.csv", "resume=true")
    assert ran.status == 0 and "Running 2 jobs" in ran.out
    assert first[1]["status"] == "failed" and len(list(Path("out").glob("*/checkpoint.pt"))) == 3
    assert (rows()[1]["folder"], rows()[1]["mean/level"]) == (first[0]["folder"], first[0]["mean/level"])


@pytest.mark.slow
def test_a_resumed_sweep_with_a_further_setting_fits_anew(command):
    model = Path("model.py").read_text().replace("return theta +", "return shift + theta +")
    Path("model.py").write_text(f"shift = 0.0\n{model}")
    arguments = (*SWEEP[:-2], "data.path=y.csv", "seed=0", "run_dir=out", "resume=true")
    for setting, mean in [([], 1.0), (["model.shift=2.5"], -1.0)]:
        assert command(*arguments, *setting).status == 0
        assert float(rows()[0]["mean/level"]) == pytest.approx(mean, abs=0.25 * 0.2**0.5)
    assert "Running 0 jobs" in command(*arguments).out


@pytest.mark.parametrize(
    ("changes", "found", "finished"),
    [
        ({}, "old", True),
        ({"workers": 4}, "old", True),
        ({"max_simulations": 10}, "old", False),
        ({"optimizer": {"_target_": "torch.optim.Adam", "lr": 0.1}}, "old_new", False),
        ({"model": {"_name_": "normal_location", "n": 50}}, "old_new", False),
    ],
)
def test_keys_that_an_earlier_release_did_not_save_count_as_their_defaults(
    tmp_path, changes, found, finished
):
    saved = {"model": {"_name_": "normal_location"}, "optimizer": {"_target_": "torch.optim.Adam"}, "seed": 0}
    saved |= {"method": {"_name_": "auto"}, "trainer": {"_name_": "lightning"}}
    (tmp_path / "old").mkdir()
    (tmp_path / "old/config.yaml").write_text(json.dumps(saved))
    (tmp_path / "old/job.json").write_text('{"interrupted": false}')
    with open_hydra() as compose:
        values = resolved(compose(["model=normal_location", "seed=0"])) | {"optimizer": saved["optimizer"]}
    assert SavedJobs(tmp_path).claim(values | changes, [], tmp_path / "old") == (tmp_path / found, finished)


@pytest.mark.slow
def test_ctrl_c_ends_the_whole_sweep_with_its_table(command):
    with Path("model.py").open("a") as file:
        file.write("\ndef stopped(theta):\n    raise KeyboardInterrupt\n")
    ran = command(*SWEEP, "data.path=y.csv", "model.simulator=broken,stopped,simulator")
    assert ran.status == 130 and "in broken" in ran.err
    assert [row["status"] for row in rows()] == ["failed", "not converged", "failed"]


@pytest.fixture
def plan(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text(EXPERIMENT)

    def plan(*overrides):
        with open_hydra(str(tmp_path)) as compose:
            arguments = ["experiment=mine", *overrides]
            jobs = plan_jobs(compose, compose_sweep(compose, arguments), arguments)
            return jobs, [compose(job.overrides) for job in jobs]

    return plan


@pytest.mark.slow
def test_an_experiment_crosses_its_cases_with_its_sweep(plan):
    jobs, configs = plan()
    assert [job.label for job in jobs] == [
        *(f"slow rate seed={seed}" for seed in (0, 1)),
        *(f"Adadelta optimizer.rho={rho} seed={seed}" for rho in (0.8, 0.9) for seed in (0, 1)),
    ]
    assert [config.optimizer.lr for config in configs] == [0.1, 0.1, 1, 1, 1, 1]
    assert {(c.model._name_, c.model.n, c.method._name_) for c in configs} == {("normal_location", 8, "vbsl")}


def test_the_command_line_wins_over_an_experiment(plan):
    _, (config,) = plan("case='slow rate'", "seed=7", "optimizer.lr=0.5", "model.n=2", "method=auto")
    assert (config.seed, config.optimizer.lr, config.model.n, config.method._name_) == (7, 0.5, 2, "auto")


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    swept = {"data.path": "=1+1", "shift": -2}
    save_table(
        [JobRecord(PlannedJob(0, [], swept, swept), tmp_path, error="@SUM(A1), é\n-1")],
        tmp_path / "sweep.csv",
    )
    (row,) = rows(tmp_path)
    assert (row["data.path"], row["shift"], row["error"]) == ("'=1+1", "-2", "'@SUM(A1), é\n-1")


@pytest.mark.slow
def test_figures_show_each_jobs_own_density_in_its_own_style(tmp_path):
    records = []
    for number in range(15):
        folder = tmp_path / str(number)
        folder.mkdir()
        draws = np.random.default_rng(number).normal(number, 2, 10_000)
        np.savetxt(folder / "samples.csv", draws, header="x", comments="")
        if number:  # the first stands for a method with no curves
            (folder / "history.csv").write_text("iteration,simulations,lower_bound\n0,10,-9\n1,20,-3\n")
        title = {"rate": f"$\\bad{number}$"}
        summary = {"parameters": {"$\\x$": {}}, "converged": True, "num_simulations": 20}
        summary |= {"c2st": 0.5, "mean_error": 0.1, "sd_error": 0.2}
        records.append(
            JobRecord(PlannedJob(number, [], title, title), folder, None, summary, 1.0, "ab"[number > 11])
        )
    figures = dict(comparison_figures(records))
    assert [len(panel.lines) for panel in figures["marginals.png"].axes] == [12, 3]
    assert [len(panel.lines) for panel in figures["curves.png"].axes] == [14, 14]
    lines = [line for panel in figures["marginals.png"].axes for line in panel.lines]
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 15
    for number, line in enumerate(lines):
        np.testing.assert_allclose(line.get_ydata(), norm.pdf(line.get_xdata(), number, 2), atol=0.02)
    for figure in figures.values():
        figure.savefig(tmp_path / "figure.png")  # raises if a label is read as TeX


def test_seeds_share_a_line_and_a_band_over_the_reference(tmp_path):
    records = []
    for number, (rate, seed) in enumerate([(1, 0), (1, 1), (2, 0), (2, 1)]):
        (folder := tmp_path / str(number)).mkdir()
        draws = np.random.default_rng(number).normal(size=5000)
        np.savetxt(folder / "samples.csv", draws + seed, header="x", comments="")
        np.savetxt(folder / "reference.csv", draws, header="x", comments="")
        title, summary = {"rate": rate, "seed": seed}, {"parameters": {"x": {}}, "converged": True}
        records.append(JobRecord(PlannedJob(number, [], title, title), folder, None, summary))
    ((_, figure),) = comparison_figures(records)
    assert [text.get_text() for text in figure.legends[0].texts] == ["1", "2", "reference"]
    (x, y), shaded = figure.axes[0].lines[0].get_data(), figure.axes[0].collections
    np.testing.assert_allclose(y, (norm.pdf(x) + norm.pdf(x, 1)) / 2, atol=0.025)
    assert len(figure.axes[0].lines) == 2 and len(shaded) == 3


def test_a_diverged_job_leaves_the_others_readable(tmp_path):
    records = []
    for number, (centre, bound) in enumerate([(0.0, -2), (1e22, -5e6), (np.nan, -1e9)]):
        folder = tmp_path / str(number)
        folder.mkdir()
        draws = centre + np.random.default_rng(0).normal(size=1000)
        np.savetxt(folder / "samples.csv", draws, header="x", comments="")
        (folder / "history.csv").write_text(f"iteration,simulations,lower_bound\n0,9,-90\n1,18,{bound}\n")
        summary = {"parameters": {"x": {}}, "converged": number == 0}
        records.append(JobRecord(PlannedJob(number, [], {}, {}), folder, None, summary))
    densities, bounds = (figure.axes[0] for _, figure in comparison_figures(records))
    assert np.ptp(densities.get_xlim()) < 10 and bounds.get_ylim()[0] > -1e5
    assert densities.texts[0].get_text() == bounds.texts[0].get_text() == "off the scale: 1, 2"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plugin", "launcher"),
    [
        ("hydra_joblib_launcher", ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]),
        ("hydra_submitit_launcher", ["hydra/launcher=submitit_local"]),
    ],
    ids=["joblib", "submitit"],
)
def test_launchers_give_the_result_of_a_plain_run_beside_a_killed_job(command, monkeypatch, plugin, launcher):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    monkeypatch.setattr("submitit.Job._results_timeout_s", 1)  # how long it hopes for a dead job's result
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    Path("θ.py").write_text(Path("model.py").read_text())
    Path("killed.py").write_text("import os\nos.kill(os.getpid(), 9)\n")
    arguments = [*SWEEP[1:-1], "data.path=y.csv", "seed=3"]
    assert command(*arguments, "run_dir=plain").status == 0
    ran = command("-m", *arguments, "model.path=killed.py,θ.py", "hydra.sweep.dir=out", *launcher)
    assert ran.status == 1 and "1 of 2 jobs failed" in ran.err
    assert "killed" in rows()[0]["error"]
    plain = json.loads(Path("plain/summary.json").read_text())["parameters"]["level"]["mean"]
    assert float(rows()[1]["mean/level"]) == pytest.approx(plain, rel=1e-6)
