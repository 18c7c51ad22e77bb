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
from torchvbsl.cli.sweep.outcome import Outcome
from torchvbsl.cli.sweep.plan import Job, compose_sweep, plan_jobs
from torchvbsl.cli.sweep.table import save_table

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


def test_failed_jobs_are_marked_and_the_others_go_on(command):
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


def test_a_resumed_sweep_mends_its_failed_job_and_keeps_the_other(command):
    arguments = (*SWEEP, "data.path=y.csv,later.csv")
    command(*arguments)
    first = rows()
    Path("later.csv").write_text(Path("y.csv").read_text())
    assert command(*arguments, "resume=true").status == 0
    assert first[1]["status"] == "failed" and rows()[1]["error"] == ""
    assert rows()[0]["mean/level"] == first[0]["mean/level"]


def test_ctrl_c_ends_the_whole_sweep_with_its_table(command):
    with Path("model.py").open("a") as file:
        file.write("\ndef stopped(theta):\n    raise KeyboardInterrupt\n")
    assert command(*SWEEP, "data.path=y.csv", "model.simulator=stopped,simulator").status == 130
    assert [row["status"] for row in rows()] == ["not converged", "failed"]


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
    save_table([Outcome(Job(0, [], swept, swept), tmp_path, error="@SUM(A1), é\n-1")], tmp_path / "sweep.csv")
    (row,) = rows(tmp_path)
    assert (row["data.path"], row["shift"], row["error"]) == ("'=1+1", "-2", "'@SUM(A1), é\n-1")


def test_figures_show_each_jobs_own_density_in_its_own_style(tmp_path):
    outcomes = []
    for number in range(15):
        folder = tmp_path / str(number)
        folder.mkdir()
        draws = np.random.default_rng(number).normal(number, 2, 10_000)
        np.savetxt(folder / "samples.csv", draws, header="x", comments="")
        if number:  # the first stands for a method with no curves
            (folder / "history.csv").write_text("iteration,simulations,lower_bound\n0,10,-9\n1,20,-3\n")
        title = {"rate": f"$\\bad{number}$"}
        summary = {"parameters": {"$\\x$": {}}, "converged": True}
        outcomes.append(Outcome(Job(number, [], title, title), folder, None, summary, 1.0, "ab"[number > 11]))
    figures = dict(comparison_figures(outcomes))
    assert [len(panel.lines) for panel in figures["marginals.png"].axes] == [12, 3]
    assert [len(panel.lines) for panel in figures["curves.png"].axes] == [14, 14]
    lines = [line for panel in figures["marginals.png"].axes for line in panel.lines]
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 15
    for number, line in enumerate(lines):
        np.testing.assert_allclose(line.get_ydata(), norm.pdf(line.get_xdata(), number, 2), atol=0.02)
    figures["marginals.png"].savefig(tmp_path / "figure.png")  # raises if a label is read as TeX


def test_a_diverged_job_leaves_the_others_readable(tmp_path):
    outcomes = []
    for number, (centre, bound) in enumerate([(0.0, -2), (1e22, -5e6), (np.nan, -1e9)]):
        folder = tmp_path / str(number)
        folder.mkdir()
        draws = centre + np.random.default_rng(0).normal(size=1000)
        np.savetxt(folder / "samples.csv", draws, header="x", comments="")
        (folder / "history.csv").write_text(f"iteration,simulations,lower_bound\n0,9,-90\n1,18,{bound}\n")
        summary = {"parameters": {"x": {}}, "converged": number == 0}
        outcomes.append(Outcome(Job(number, [], {}, {}), folder, None, summary))
    densities, bounds = (figure.axes[0] for _, figure in comparison_figures(outcomes))
    assert np.ptp(densities.get_xlim()) < 10 and bounds.get_ylim()[0] > -1e5
    assert densities.texts[0].get_text() == bounds.texts[0].get_text() == "off the scale: 1, 2"


@pytest.mark.parametrize(
    ("plugin", "launcher"),
    [
        ("hydra_joblib_launcher", ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]),
        ("hydra_submitit_launcher", ["hydra/launcher=submitit_local"]),
    ],
    ids=["joblib", "submitit"],
)
def test_launchers_give_the_result_of_a_plain_run_beside_a_killed_job(command, plugin, launcher):
    pytest.importorskip(f"hydra_plugins.{plugin}")
    with Path("model.py").open("a") as file:
        file.write("\ndef killed(theta):\n    import os\n    os.kill(os.getpid(), 9)\n")
    arguments = [*SWEEP[:-1], "data.path=y.csv", "seed=3"]
    assert "in broken" in command(*arguments, "model.simulator=broken,simulator", "run_dir=plain").err
    ran = command(*arguments, "model.simulator=killed,simulator", "hydra.sweep.dir=out", *launcher)
    assert ran.status == 1 and "1 of 2 jobs failed" in ran.err
    assert "killed" in rows()[0]["error"]
    assert float(rows()[1]["mean/level"]) == pytest.approx(float(rows("plain")[1]["mean/level"]), rel=1e-6)
