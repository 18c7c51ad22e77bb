"""Which of an earlier sweep's folders belongs to a job. Its settings tell, whatever its number was."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from torchvbsl.cli.sweep.outcome import JOB_FILE

_NO_PART_OF_THE_RESULT = {"run_dir", "resume", "progress", "workers", "objective", "figures_by"}
_MAY_CHANGE = {"max_simulations", "max_time", "timeout", "device", "reference", "propose", "trainer"}


class Earlier:
    def __init__(self, folder: Path) -> None:
        files = sorted(folder.glob("*/config.yaml"))
        self._configs = {file.parent: yaml.safe_load(file.read_text("utf-8")) for file in files}

    @property
    def seeds(self) -> list[int | None]:
        return [config.get("seed") for config in self._configs.values()]

    def claim(self, values: dict[str, Any], swept: Collection[str]) -> tuple[Path | None, bool]:
        """The folder for a job of these saved `values`, and whether the job there has nothing left to do."""
        free = _MAY_CHANGE - {key.partition(".")[0] for key in swept}
        for folder, config in self._configs.items():
            if _agree(config, values, _NO_PART_OF_THE_RESULT.union(free) - set(swept)):
                del self._configs[folder]
                same = _agree(config, values, _NO_PART_OF_THE_RESULT) and values.get("max_time") is None
                return folder, same and _has_finished(folder)
        return None, False


def _agree(old: Any, new: Any, ignored: Collection[str] = ()) -> bool:
    """A key that an earlier release did not have is left out."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return bool(old == new)
    return all(_agree(old[key], new[key]) for key in old.keys() & new.keys() if key not in ignored)


def _has_finished(folder: Path) -> bool:
    file = folder / JOB_FILE
    return file.exists() and json.loads(file.read_text("utf-8")).get("interrupted") is False
