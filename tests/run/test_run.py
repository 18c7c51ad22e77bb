"""The run's files, and its handling of Ctrl-C."""

import math
import signal

import pytest
import torch

from torchvbsl.run.run import Run
from torchvbsl.storage.versioned import load_versioned, save_versioned


class Touching:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_checkpoint_runs_no_pickled_code(tmp_path):
    save_versioned(tmp_path / "checkpoint.pt", "checkpoint", 1, {"states": Touching(tmp_path / "ran")})
    with pytest.raises(ValueError, match="not a torchvbsl checkpoint"):
        Run(directory=tmp_path, resume=True)
    assert not (tmp_path / "ran").exists()


def test_damaged_foreign_and_newer_files_are_told_apart(tmp_path):
    path = tmp_path / "file.pt"
    save_versioned(path, "checkpoint", 2, {})
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        load_versioned(path, "checkpoint", 1)
    with pytest.raises(ValueError, match=r"not a torchvbsl posterior\.$"):
        load_versioned(path, "posterior", 2)
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match="damaged"):
        load_versioned(path, "checkpoint", 2)


def test_seeds_history_and_warnings_come_back_exactly(tmp_path):
    with Run(2**70, directory=tmp_path) as run:
        for bound in (-math.inf, 0.1 + 0.2):
            run.spend(5), run.next_seed(), run.warn("once"), run.record({"lower_bound": bound})
            run.checkpoint.save()
    again = Run(directory=tmp_path, resume=True)
    assert (again.seed, again.budget.spent, again.warnings) == (2**70, 10, ["once"])
    assert again.history == run.history and again.next_seed() == run.next_seed()


def test_a_seed_of_none_is_one_draw_from_torch():
    torch.manual_seed(4)
    seeds = Run().seed, Run().seed
    torch.manual_seed(4)
    assert Run().seed == seeds[0] != seeds[1]


def test_two_new_runs_cannot_share_a_folder(tmp_path):
    first, second = Run(0, directory=tmp_path), Run(1, directory=tmp_path)
    first.checkpoint.save()
    with pytest.raises(ValueError, match="Another process is running"):
        second.checkpoint.save()


def test_an_unusable_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    for folder, message in ((tmp_path / "file", "is a file"), (tmp_path / "file/run", "cannot be written")):
        with pytest.raises(ValueError, match=message):
            Run(directory=folder)
    with pytest.raises(ValueError, match="needs the run_dir"):
        Run(resume=True)


def test_the_first_ctrl_c_waits_for_a_safe_place_and_the_second_does_not():
    with Run(0) as run:
        signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            run.budget.require()
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_programs_own_handler_is_left_in_place():
    pressed = []
    previous = signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
    try:
        with Run(0) as run:
            signal.raise_signal(signal.SIGINT)
            run.budget.require()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert pressed
