"""What only a fresh process can show: light imports, and two ranks in step."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
from torch import distributed, nn
from torch.testing import assert_close

from torchvbsl.families import CholeskyGaussian, DiagonalGaussian, NaturalGaussian
from torchvbsl.optim import AdaptiveNaturalGradient

SCRIPT = """
import sys, torch
before = set(sys.modules)
import torchvbsl.optim, torchvbsl.families
loaded = {name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names
assert loaded - {"torch"} == {"torchvbsl"}, loaded

import multiprocessing, pathlib, torch._dynamo  # both ranks need the last, and forked ones share it
from tests.optim.test_processes import train_one_rank
folder = pathlib.Path(sys.argv[1])
ranks = [multiprocessing.Process(target=train_one_rank, args=(i, folder), daemon=True) for i in range(2)]
[rank.start() for rank in ranks]
[rank.join(180) for rank in ranks]
assert [rank.exitcode for rank in ranks] == [0, 0]
"""


class Bound(nn.Module):
    def __init__(self):
        super().__init__()
        self.families = nn.ModuleList([CholeskyGaussian(2), NaturalGaussian(2), DiagonalGaussian(2)])

    def forward(self, observation):
        members = [q() for q in self.families]
        return sum((d.rsample((32,)) - observation).square().sum(1).mean() - d.entropy() for d in members)


def train_one_rank(rank, folder):
    store = distributed.FileStore(str(folder / "store"), 2)
    distributed.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(minutes=2))
    torch.manual_seed(rank)
    model = nn.parallel.DistributedDataParallel(Bound())
    optimizer = AdaptiveNaturalGradient(model)
    for _ in range(60):
        optimizer.zero_grad()
        model(4.0 * rank).backward()
        optimizer.step()
    torch.save(model.module.state_dict(), folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.slow
@pytest.mark.skipif(not distributed.is_available(), reason="needs torch.distributed")
def test_imports_are_light_and_two_ranks_end_with_the_same_parameters(tmp_path):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(
        [sys.executable, "-c", SCRIPT, tmp_path], env=environment, cwd=Path(__file__).parents[2], check=True
    )
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    assert_close(first, second, rtol=0, atol=0)
    model = Bound()
    model.load_state_dict(first)
    for q in model.families:  # one rank saw 0 and the other 4
        assert_close(q().mean, torch.full((2,), 2.0), rtol=0, atol=0.15)


LIGHT = """
import importlib.metadata, re, sys, torch
needed = [re.match(r"[\\w-]+", line)[0] for line in importlib.metadata.requires("torchvbsl")]
for module, owners in importlib.metadata.packages_distributions().items():
    if {owner.lower() for owner in owners} & (set(needed) - {"torch", "filelock", "torchvbsl"}):
        sys.modules[module] = None
from torchvbsl.families import Bayesian, CholeskyGaussian
from torchvbsl.gradients import ScoreFunction
from torchvbsl.optim import AdaptiveNaturalGradient
assert sys.modules["lightning"] is sys.modules["scipy"] is None
q, estimator = CholeskyGaussian(2), ScoreFunction()
optimizer = AdaptiveNaturalGradient(q)
for _ in range(60):
    optimizer.zero_grad()
    theta = estimator.draw(q, 64)
    estimator.loss(q, theta, -(theta - 3).square().sum(1) / 2).backward()
    optimizer.step()
assert (q().mean - 3).abs().max() < 0.3
Bayesian(torch.nn.Linear(2, 1))(torch.ones(2)).sum().backward()
"""


@pytest.mark.slow
def test_the_optimizers_need_no_other_dependency_than_torch():
    ran = subprocess.run([sys.executable, "-c", LIGHT], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
