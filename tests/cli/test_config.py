"""From arguments to settings."""

import io
import logging
import os
import subprocess
import sys
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Literal

import pytest
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf
from torchvbsl.conf import FOLDER

from torchvbsl import parts
from torchvbsl.cli.config import open_hydra
from torchvbsl.cli.groups import NAME, groups
from torchvbsl.cli.main import main
from torchvbsl.cli.quoting import quote_override
from torchvbsl.cli.schemas import instantiate
from torchvbsl.cli.sweep.plan import compose_sweep, plan_jobs


def settings_of(config, group):
    values = OmegaConf.to_container(config[group], resolve=True)
    return instantiate(groups()[group][values.pop(NAME)], values)


def test_every_name_in_the_tables_comes_back_with_its_defaults():
    with open_hydra() as compose:
        for names in zip_longest(*groups().values()):
            chosen = {group: name for group, name in zip(groups(), names, strict=True) if name}
            config = compose([f"{group}={name}" for group, name in chosen.items()])
            for group, name in chosen.items():
                assert settings_of(config, group) == groups()[group][name]()


PAPERS_JOBS = {
    "normal_location": 8,
    "stable_marginals": 5,
    "stable_learning_rates": 16,
    "g_and_k_optimizers": 7,
    "cell": 5,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    sorted(path for path in FOLDER.glob("*/*.yaml") if path.stem != "default"),
    ids=lambda path: f"{path.parent.name}={path.stem}",
)
def test_every_shipped_file_gives_valid_jobs(path):
    overrides = [f"{path.parent.name}={path.stem}"]
    with open_hydra() as compose:
        jobs = plan_jobs(compose, compose_sweep(compose, overrides), overrides)
        assert len(jobs) == PAPERS_JOBS.get(path.stem, len(jobs))
        for job in jobs:
            config = compose(job.overrides)
            for group, table in groups().items():
                if config[group].get(NAME) is not None:
                    assert isinstance(settings_of(config, group), table[config[group][NAME]])


@dataclass(frozen=True)
class Novel:
    rule: Literal["plain", "fancy"] = "plain"
    steps: int | None = None
    rate: float | str = "auto"
    betas: tuple[float, float] = (0.9, 0.99)
    sizes: list[int] = field(default_factory=list)


def test_a_new_entry_in_a_table_needs_no_other_edit(monkeypatch, command):
    monkeypatch.setitem(parts.OPTIMIZERS, "novel", Novel)
    monkeypatch.setattr(ConfigStore.instance(), "repo", {**ConfigStore.instance().repo, "optimizer": {}})
    keys = ["rule=fancy", "steps=1e3", "rate=2", "betas=[0.5,0.6]", "sizes=[1,2]"]
    with open_hydra() as compose:
        found = settings_of(compose(["optimizer=novel", *(f"optimizer.{key}" for key in keys)]), "optimizer")
    assert found == Novel("fancy", 1000, 2.0, (0.5, 0.6), [1, 2])
    assert type(found.steps) is int
    assert "rule=plain steps rate=auto" in command("--help").out


@pytest.mark.parametrize(
    "values", [{"rule": "odd"}, {"steps": 1.5}, {"steps": True}, {"betas": 1}, {"other": 1}]
)
def test_values_of_the_wrong_type_are_refused_by_key(values):
    with pytest.raises(ValueError, match=f"optimizer.{next(iter(values))}"):
        instantiate(Novel, values, "optimizer.")


def parsed(argument, sweeping=False):
    override = OverridesParser.create().parse_override(quote_override(argument, sweeping))
    return (
        list(override.sweep_iterator(lambda x: x.text)) if override.is_sweep_override() else override.value()
    )


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("data.path=données (1).csv", "données (1).csv"),
        ("data.path=a, b [old].csv", "a, b [old].csv"),
        ("data.path='a b.csv'", "a b.csv"),
        (r"data.path=C:\Users\l'été\(1).csv", r"C:\Users\l'été\(1).csv"),
        (
            "data.columns=[Close price,Prix (€, net),l'an,007,'a,b']",
            ["Close price", "Prix (€, net)", "l'an", "007", "a,b"],
        ),
        ("data.decimal=,", ","),
        ("data.separator=;", ";"),
        ("data.path=null", None),
        ("workers=tcp://node-1:8786", "tcp://node-1:8786"),
        ("start={a:[0,1]}", {"a": [0, 1]}),
        ("optimizer=null", "default"),
        ("seed=3", 3),
    ],
)
def test_the_shells_quotes_are_enough(argument, value):
    assert parsed(argument) == value


def test_awkward_paths_can_be_swept():
    assert parsed("data.path=é (1).csv,b (2, new).csv", sweeping=True) == ["é (1).csv", "b (2, new).csv"]


@settings(derandomize=True, deadline=None)
@given(st.text("a é()[]{},;'\"\\=:#*$1", max_size=12))
def test_any_path_arrives_as_typed(name):
    assert parsed(f"data.path=x{name}.csv") == f"x{name}.csv"


def test_what_a_pipe_cannot_encode_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    assert main(["--cfg", "job", "data.columns=[é,θ]"]) == 0
    assert b"- \xe9" in pipe.buffer.getvalue() and rb"- \u03b8" in pipe.buffer.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--hydra-help"], "--multirun,-m"),
        (["--info", "defaults", "method=abc"], "method/abc"),
        (["-sc", "install=bash"], "complete -o nospace"),
        (["-c", "job", "-p", "method", "method=vbsl", "method.draws=77"], "draws: 77"),
    ],
)
def test_hydras_own_reports(command, monkeypatch, arguments, words):
    monkeypatch.setattr(logging.root, "handlers", [])  # they set up logging
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    ran = command(*arguments)
    assert ran.status == 0 and words in ran.out


@pytest.mark.slow
def test_help_names_every_part_and_loads_nothing_heavy():
    line = [sys.executable, "-X", "importtime", "-m", "torchvbsl", "--help"]
    windows = os.environ | {"PYTHONIOENCODING": "cp1252"}
    ran = subprocess.run(line, capture_output=True, encoding="cp1252", check=True, env=windows)
    loaded = set(ran.stderr.split())
    assert "torch" in loaded and not loaded & {"lightning", "pandas", "matplotlib", "numba", "hydra"}
    assert {name for table in groups().values() for name in table} <= set(ran.stdout.split())
