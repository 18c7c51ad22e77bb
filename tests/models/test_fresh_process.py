"""Imports, threads and the cache of compiled kernels, each as a new process meets them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchvbsl

SCRIPT = """
import os, sys, threading
import torch
import torchvbsl.models

assert torchvbsl.__file__.startswith(os.getcwd())
assert not {"numba", "scipy", "pandas"} & set(sys.modules)

torch.set_num_threads(2)
kernel = torchvbsl.models.NormalLocation().build().simulator
theta = torch.zeros(10_000, 1)
torch.manual_seed(0)
expected = kernel(theta).numpy()
assert torch.get_num_threads() == 2
assert (torch.ones(200, 200) @ torch.ones(200, 200) == 200).all()

callers = [threading.Thread(target=lambda: [kernel(theta) for _ in range(20)]) for _ in range(2)]
[caller.start() for caller in callers]
[caller.join() for caller in callers]

if os.fork() == 0:
    torch.manual_seed(0)
    os._exit(0 if (kernel(theta).numpy() == expected).all() else 1)
assert os.wait()[1] == 0

print("cache hits:", len(kernel.functions()[1].stats.cache_hits))
"""


@pytest.fixture
def installed(tmp_path):
    """A copy of the package in which nothing can be cached. Permissions alone would not stop root."""
    package = tmp_path / "torchvbsl"
    shutil.copytree(Path(torchvbsl.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    return tmp_path.resolve()


def run(script, folder, home, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_NUM_THREADS": "3", **variables}
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_read_only_package_threads_safely_and_compiles_once_for_each_edit(installed):
    assert "cache hits: 0" in run(SCRIPT, installed, installed / "home").stdout
    again = run(SCRIPT, installed, installed / "home", NUMBA_THREADING_LAYER="workqueue")
    assert "cache hits: 1" in again.stdout

    shared = installed / "torchvbsl" / "models" / "compiled" / "variates.py"
    shared.write_text(
        shared.read_text("utf-8") + "\nnormal_pair = inlined(lambda seed, i: (7.0, 7.0))", "utf-8"
    )
    script = (
        "import torch, torchvbsl.models as m; print(m.NormalLocation().build().simulator(torch.zeros(1, 1)))"
    )
    assert "7., 7., 7., 7." in run(script, installed, installed / "home").stdout


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="moves the user's cache through the environment")
def test_kernels_run_with_no_writable_folder_at_all(installed):
    script = "import torch, torchvbsl.models as m; print(m.MA2().build().simulator(torch.zeros(2, 2)).shape)"
    result = run(script, installed, installed / "torchvbsl" / "__pycache__")
    assert "[2, 50]" in result.stdout and "Set NUMBA_CACHE_DIR" in result.stderr
