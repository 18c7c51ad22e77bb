"""A job's config as plain values, and as the file `config.yaml`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import DictConfig, OmegaConf

from torchvbsl.cli.config import root_keys
from torchvbsl.cli.quoting import escaped
from torchvbsl.storage.atomic import write_atomically

CONFIG_FILE = "config.yaml"
_NOT_FOR_FIT = ("hydra", "cases", "full_size_cases")


def with_values(config: DictConfig, changes: dict[str, Any]) -> DictConfig:
    """A copy of `config` with the `changes` merged in."""
    return cast(DictConfig, OmegaConf.merge(config, changes))


def resolved(config: DictConfig) -> dict[str, Any]:
    """The keys that describe one job, with their interpolations resolved."""
    values = {str(key): config[key] for key in config if key not in _NOT_FOR_FIT}
    return {
        key: OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
        if OmegaConf.is_config(value)
        else value
        for key, value in values.items()
    }


def as_saved(values: Any) -> Any:
    """Resolved values as `config.yaml` holds them: text that looks like an interpolation is escaped."""
    if isinstance(values, dict):
        return {key: as_saved(value) for key, value in values.items()}
    if isinstance(values, list):
        return list(map(as_saved, values))
    return escaped(values) if isinstance(values, str) else values


def refuse_unread_keys(config: DictConfig) -> None:
    """Refuses a top-level key of the user's own, unless an interpolation refers to it."""
    text = OmegaConf.to_yaml(config)
    for key in config.keys() - root_keys():
        if not re.search(rf"\$\{{[^}}]*\b{re.escape(str(key))}\b", text):
            raise ValueError(f"Nothing reads the key {key!s}. See torchvbsl --help.")


@contextmanager
def saving_config(values: dict[str, Any], folder: Path) -> Iterator[None]:
    """Saves `config.yaml` for the fit that runs inside this context.

    A new file is written first, so that a killed run keeps it, and is removed if the fit fails before its
    first checkpoint. An existing file is replaced only once the fit has returned.
    """
    path = folder / CONFIG_FILE
    content = yaml.safe_dump(as_saved(values), allow_unicode=True, sort_keys=False).encode()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"run_dir must be a folder, but {folder} is a file.")
    is_new = not path.exists()
    if not is_new and "_name_:" not in path.read_text("utf-8", errors="replace"):
        raise ValueError(f"{path} is not a run's config and would be overwritten. Choose another run_dir.")
    if is_new:
        write_atomically(path, content)
    try:
        yield
    except Exception:
        if is_new and not (folder / "checkpoint.pt").exists():
            path.unlink(missing_ok=True)
            if not any(folder.iterdir()):
                folder.rmdir()
        raise
    write_atomically(path, content)
