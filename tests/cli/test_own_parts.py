"""A researcher's own parts, references and sweepers. The model in conftest has the posterior N(1, 1/5)."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from omegaconf import OmegaConf

from tests.cli.test_command import CUSTOM, SHORT, assert_exact, summary

RUN = (*CUSTOM, "data.path=y.csv", "run_dir=out")
UNSEEDED = ("-m", *CUSTOM[:-1], *RUN[-2:], *SHORT)
OWN_PARTS = """
import torchvbsl

class Narrow(torchvbsl.families.DiagonalGaussian):
    def __init__(self, dim, note):
        super().__init__(dim)
        open("note", "w").write(note)
"""


@pytest.fixture
def reference(command):
    pd.DataFrame({"chain": 0, "level": np.random.default_rng(0).normal(1, 0.2**0.5, 1500)}).to_csv(
        "draws.csv"
    )
    return "reference=draws.csv"


def test_targets_come_from_the_command_line_and_a_config_folder(command):
    Path("mine/family").mkdir(parents=True)
    Path("mine/own_parts.py").write_text(OWN_PARTS)
    Path("mine/family/narrow.yaml").write_text("_target_: own_parts.Narrow\nnote: plain\n")
    optimizer = (
        "optimizer._target_=torch.optim.Adam",
        "optimizer.lr=0.125",
        "logger=csv",
        "callbacks=early_stopping",
    )
    ran = command("--config-dir", "mine", *RUN, *SHORT, "family=narrow", "family.note=mine", *optimizer)
    assert ran.status == 0, ran.err
    assert (summary("out")["optimizer"], summary("out")["family"], Path("note").read_text()) == (
        "Adam",
        "Narrow",
        "mine",
    )
    assert list(pd.read_csv("out/csv/version_0/metrics.csv")["step_size"]) == [0.125] * 3


def test_a_model_file_takes_settings(command):
    text = Path("model.py").read_text().replace("4)", "n) * sd").replace("(theta):", "(theta, sd=5.0):", 1)
    Path("model.py").write_text(f"n = 9\nobserved = [1.25] * n\n{text}")
    assert command(*CUSTOM, "model.n=4", "model.sd=1", "run_dir=out").status == 0
    assert_exact("out")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["model.size=3"], "Nothing reads model.size"),
        (["+refrence=a.csv"], "Nothing reads the key refrence"),
        (["optimizer._target_=torch.optim.Adam", "optimizer.rate=1"], "unexpected keyword argument 'rate'"),
        (["optimizer._target_=torch.optim.Eve"], "cannot be imported"),
        (["reference=absent.csv"], "no reference absent.csv"),
        (["-m", "hydra/sweeper=optuna"], "Set objective"),
    ],
)
def test_a_key_that_nothing_reads_gets_one_line(command, arguments, message):
    ran = command(*RUN, *arguments)
    assert ran.status == 1 and message in ran.err and "Traceback" not in ran.err


@pytest.mark.slow
def test_every_method_is_measured_against_the_reference_and_over_seeds(command, reference):
    assert command("-m", *RUN, reference, "method=auto,abc", "seed=0,1", "max_simulations=2000").status == 0
    table, seeds = pd.read_csv("out/sweep.csv"), pd.read_csv("out/seeds.csv")
    draws = pd.read_csv("draws.csv")["level"]
    assert list(table["mean_error"]) == pytest.approx(abs(table["mean/level"] - draws.mean()) / draws.std())
    assert (table["c2st"] < 0.58).all() and Path("out/errors.png").exists()
    assert list(seeds["sd_error_sd"]) == pytest.approx(table.groupby("method", sort=False)["sd_error"].std())
    first = summary(f"out/{table['folder'][0]}")
    assert [first[key] for key in ("seconds", "cpu_seconds", "log_evidence")] == pytest.approx(
        list(table.loc[0, ["seconds", "cpu_seconds", "log_evidence"]])
    )
    assert table["iterations"][0] == len(pd.read_csv(f"out/{table['folder'][0]}/history.csv"))
    assert (abs(table["reference_c2st"] - 0.5) < 0.08).all() and 0 < table["mc_error"][0] < 0.1
    assert Path("out/marginals.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_optuna_gets_each_jobs_objective(command, reference):
    sweeper = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "objective=mean_error")
    ran = command(*UNSEEDED, *sweeper, reference, "optimizer=adam", "optimizer.lr=interval(0.01,0.3)")
    assert ran.status == 0, ran.err
    table, found = (
        pd.read_csv("out/sweep.csv"),
        yaml.safe_load(Path("out/optimization_results.yaml").read_text()),
    )
    best = table.loc[table["mean_error"].idxmin()]
    assert len(table) == 3 and found["best_value"] == pytest.approx(best["mean_error"])
    assert found["best_params"]["optimizer.lr"] == pytest.approx(best["optimizer.lr"])


@pytest.mark.slow
def test_optuna_maximizes_a_lower_bound(command):
    sweeper = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "objective=lower_bound")
    assert command(*UNSEEDED, *sweeper, "optimizer=adam", "optimizer.lr=interval(0.01,0.3)").status == 0
    found = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    assert found["best_value"] == pytest.approx(pd.read_csv("out/sweep.csv")["lower_bound"].max())


def test_jobs_with_no_seed_share_one_which_is_shown(command):
    ran = command(*UNSEEDED, "optimizer=adam", "optimizer.lr=0.1,0.3")
    (seed,) = {summary(file.parent)["seed"] for file in Path("out").glob("*/summary.json")}
    assert f"seed={seed}" in ran.out


def test_a_column_named_like_an_interpolation_stays_text(command):
    name = "${oc.env:HOME}"
    pd.DataFrame({name: [0.5, 1.5, 2.5, 0.5], "other": 1.5}).to_csv("y.csv", index=False)
    assert command(*RUN, *SHORT, f"data.columns=[{name}]").status == 0
    assert list(OmegaConf.load("out/config.yaml").data.columns) == [name]
