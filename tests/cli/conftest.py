import sys
from dataclasses import dataclass

import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.cli.data_files import Prices
from torchvbsl.cli.main import main
from torchvbsl.data.observations.reading import read_data
from torchvbsl.data.observations.settings import DataSettings

MODEL = """
import torch
from torch.distributions import Normal

prior = {"level": Normal(0.0, 1.0)}


def simulator(theta):
    return theta + torch.randn(len(theta), 4)


def summary(x):
    return x.mean(1, keepdim=True)


def broken(theta):
    raise ValueError("the solver diverged")
"""
OBSERVED = [0.5, 1.5, 2.5, 0.5]


@dataclass
class Ran:
    status: int
    out: str
    err: str


@pytest.fixture
def pictures():
    """Has `command` render its figures. Otherwise it builds them and saves blanks, which is much quicker."""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, request):
    """Runs the command in this process, in a folder that holds `model.py` and its data, `y.csv`."""
    if "pictures" not in request.fixturenames:
        monkeypatch.setattr(Figure, "savefig", staticmethod(Figure(figsize=(0.1, 0.1)).savefig))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODEL)
    np.savetxt(tmp_path / "y.csv", OBSERVED, header="y", comments="")

    def run(*arguments):
        status = main(arguments)
        return Ran(status, *capsys.readouterr())

    return run


@pytest.fixture
def read(tmp_path):
    def read(content, model=Prices, **keys):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(DataSettings(str(path), **keys), model())

    return read
