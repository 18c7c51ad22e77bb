"""Matching jobs to the folders of an earlier sweep, by their settings and not by their numbers."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from torchvbsl.cli.config import root_defaults
from torchvbsl.cli.groups import NAME, groups
from torchvbsl.cli.schemas import defaults
from torchvbsl.cli.sweep.record import JOB_FILE
from torchvbsl.cli.values import CONFIG_FILE

_NO_PART_OF_THE_RESULT = {"run_dir", "resume", "progress", "workers", "objective", "figures_by"}
_LEFT_TO_THE_CHECKPOINT = {
    *("max_simulations", "max_time", "timeout", "device", "reference", "propose", "trainer", "method"),
}
"""The keys that may change while a job keeps its folder. Its checkpoint refuses any incompatible change."""


class SavedJobs:
    """The jobs that a sweep's folder already holds. Each can be claimed once."""

    def __init__(self, folder: Path) -> None:
        files = sorted(folder.glob(f"*/{CONFIG_FILE}"))
        self._unclaimed = {file.parent: _completed(yaml.safe_load(file.read_text("utf-8"))) for file in files}
        self.folders = set(self._unclaimed)
        self.seeds: list[int | None] = [saved["seed"] for saved in self._unclaimed.values()]

    def claim(self, values: dict[str, Any], swept: Collection[str], usual: Path) -> tuple[Path, bool]:
        """The folder for a job whose saved config is `values`, and whether it has finished there.

        A new job gets its `usual` folder, or one beside it if that holds a job of other settings.
        """
        values = _completed(values)
        may_change = _LEFT_TO_THE_CHECKPOINT - {key.partition(".")[0] for key in swept}
        allowed = (_NO_PART_OF_THE_RESULT | may_change) - set(swept)
        changes = {folder: _changed_keys(saved, values) for folder, saved in self._unclaimed.items()}
        if matches := [folder for folder, changed in changes.items() if changed <= allowed]:
            folder = min(matches, key=lambda folder: len(changes[folder] - _NO_PART_OF_THE_RESULT))
            del self._unclaimed[folder]
            same = changes[folder] <= _NO_PART_OF_THE_RESULT and values["max_time"] is None
            return folder, same and _has_finished(folder)
        while usual in self.folders:
            usual = usual.with_name(f"{usual.name}_new")
        return usual, False


def _changed_keys(old: dict[str, Any], new: dict[str, Any]) -> set[str]:
    return {key for key in old.keys() | new.keys() if old.get(key) != new.get(key)}


def _completed(values: dict[str, Any]) -> dict[str, Any]:
    """A saved config, with the default of each key that an earlier release did not have."""
    root = root_defaults() | {group: {NAME: None} for group in groups()}
    root.update(logger={}, callbacks={})
    values = root | values
    values["data"] = root["data"] | values["data"]
    for group, table in groups().items():
        if isinstance(values[group], dict) and values[group].get(NAME) in table:
            values[group] = defaults(table[values[group][NAME]]) | values[group]
    return values


def _has_finished(folder: Path) -> bool:
    file = folder / JOB_FILE
    return file.exists() and json.loads(file.read_text("utf-8")).get("interrupted") is False
