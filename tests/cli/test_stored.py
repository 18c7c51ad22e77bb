"""Stored simulations, rounds by hand and groups. The model in conftest has the posterior N(sum / 5, 1/5)."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from tests.cli.test_command import CUSTOM, assert_exact, summary

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "job_array"


def test_a_second_run_reuses_the_first_and_can_do_without_the_simulator(command):
    arguments = (*CUSTOM, "data.path=y.csv", "simulations=sims")
    assert command(*arguments, "method.tolerance=0.04", "run_dir=first").status == 0
    ran = command(*arguments, "max_simulations=0", "run_dir=second")
    assert "Converged after 0 simulations (and " in ran.out
    assert_exact("second")


def test_the_job_array_example_agrees_with_quadrature(command):
    arguments = ("model=custom", f"model.path={EXAMPLE / 'model.py'}", "seed=0", "simulations=store")
    for number in range(6):
        assert command(*arguments, "add=task_*.csv", "propose=1000", f"run_dir={number}").status == 0
        if summary(str(number))["converged"]:
            break
        task = [sys.executable, EXAMPLE / "task.py", f"{number}/proposals.csv", "0", "1"]
        Path(f"task_{number}.csv").write_bytes(subprocess.run(task, capture_output=True, check=True).stdout)
    grid = torch.cartesian_prod(torch.linspace(0.3, 0.7, 200), torch.linspace(100, 300, 200))
    growth, capacity = grid.T[:, :, None]
    sizes = capacity / (1 + (capacity / 5 - 1) * (-growth * torch.tensor([3, 6, 9, 12])).exp())
    weights = (-50 * (sizes / torch.tensor([19, 66, 128, 163])).log().square().sum(1)).softmax(0)
    mean = weights @ grid
    found = pd.DataFrame(summary(str(number))["parameters"])
    sd = (weights @ (grid - mean).square()).sqrt().numpy()
    assert summary(str(number))["converged"] and abs((found.loc["mean"] - mean.numpy()) / sd).max() < 0.25
    assert list(found.loc["sd"]) == pytest.approx(sd, rel=0.15)


def test_a_column_splits_the_table_and_a_bad_group_stops_no_other(command):
    values = {"north": [0.5, 1.5, 2.5, 0.5], "short": [1.0], "=south": [0.0, 1.0, 1.5, 0.5]}
    rows = [(site, y) for site, series in values.items() for y in series]
    pd.DataFrame(rows, columns=["site", "y"]).sort_values("y").to_csv("sites.csv", index=False)
    ran = command(*CUSTOM, "data.path=sites.csv", "data.group=site", "run_dir=out")
    assert ran.status == 1 and "1 of 3 groups failed" in ran.err
    table = pd.read_csv("out/groups.csv").set_index("site")
    assert table["status"].to_dict() == {"'=south": "converged", "north": "converged", "short": "failed"}
    assert list(table["mean/level"][:2]) == pytest.approx([0.6, 1.0], abs=0.1)
    assert table["num_reused"]["north"] > table["num_simulations"]["north"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["add=*.csv"], "Set simulations=FOLDER"),
        (["model.simulator=null"], "defines no `simulator`"),
        (["simulations=y.csv"], "no column for the parameter level"),
        (["data.group=site"], "There is no column 'site'"),
        (["emulator=neural", "method=abc"], "Only method=auto uses an emulator"),
    ],
)
def test_bad_input_gets_one_line(command, arguments, message):
    ran = command(*CUSTOM, "data.path=y.csv", *arguments)
    assert ran.status == 1 and message in ran.err and "Traceback" not in ran.err


def test_the_influenza_model_runs_with_a_chosen_emulator(command):
    ran = command("model=influenza", "emulator=polynomial", "max_simulations=600", "seed=0", "run_dir=out")
    assert ran.status == 0 and summary("out")["emulator"] == "polynomial"


def test_a_model_with_names_reads_its_columns_by_name(command):
    Path("named.py").write_text(
        "import torchvbsl\nfrom scipy import stats\nnamed = True\nprior = {'level': stats.norm(), 'n': 4}\n"
        "@torchvbsl.per_draw\ndef simulator(theta, rng):\n"
        "    return {'noise': rng.normal(size=4), 'y': rng.normal(theta['level'], size=theta['n'])}\n"
    )
    pd.DataFrame({"y": [0.5, 1.5, 2.5, 0.5], "noise": [0.1, -1.0, 0.3, 0.0]}).to_csv("two.csv", index=False)
    assert command(*CUSTOM, "model.path=named.py", "data.path=two.csv", "run_dir=out").status == 0
    assert_exact("out")


def test_groups_keep_their_labels_in_a_column_named_like_one_of_ours(command):
    pd.DataFrame({"status": ["ill"] * 4 + ["well"] * 4, "y": [0.5, 1.5] * 4}).to_csv("two.csv", index=False)
    assert command(*CUSTOM, "data.path=two.csv", "data.group=status", "run_dir=out").status == 0
    table = pd.read_csv("out/groups.csv")
    assert list(table["status"]) == ["ill", "well"] and set(table["fit/status"]) == {"converged"}
