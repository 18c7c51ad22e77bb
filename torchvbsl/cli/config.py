"""Hydra, set up with a schema for every name in the library's tables."""

import difflib
import re
import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra import initialize_config_module
from hydra._internal.hydra import Hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchvbsl.cli.data.settings import DataSettings
from torchvbsl.cli.groups import NAME, RoundSettings, RunSettings, groups
from torchvbsl.cli.quoting import quoted
from torchvbsl.cli.schemas import defaults
from torchvbsl.cli.targets import BLANK, TARGET


def new_folder() -> str:
    """The random end keeps apart runs that start in the same second, on any machines."""
    return f"outputs/{datetime.now():%Y-%m-%d_%H-%M-%S}_{secrets.token_hex(4)}"


def _root(run_dir: str) -> dict[str, Any]:
    sweep = dict.fromkeys(("case", "cases", "after", "figures_by", "objective", "full_size_cases"))
    run = {"data": defaults(DataSettings), **defaults(RunSettings), **defaults(RoundSettings)}
    return run | {"run_dir": run_dir} | sweep | {"full_size": False}


def root_keys() -> set[str]:
    return {*_root(""), *groups(), "logger", "callbacks", "hydra"}


def register_schemas(run_dir: str) -> None:
    store = ConfigStore.instance()
    store.store(name="schema", node=_root(run_dir))
    for group, table in groups().items():
        store.store(group=group, name=BLANK, node={NAME: None})
        for name, kind in table.items():
            store.store(group=group, name=name, node={NAME: name, **defaults(kind)})


class Composer:
    """Makes configs from overrides that are already quoted."""

    def __init__(self, hydra: Hydra, name: str, folder: str, base: list[str]) -> None:
        self.hydra, self.name, self.new_folder, self.base = hydra, name, folder, base

    def __call__(self, overrides: Sequence[str]) -> DictConfig:
        try:
            return self.hydra.compose_config(self.name, [*self.base, *overrides], RunMode.RUN)
        except ConfigCompositionException as error:
            unknown = re.match(r"Could not override '([\w.]+)'\.\nTo append", str(error))
            if unknown is None:
                raise
            raise ValueError(self._explain(unknown[1], overrides)) from error

    def _explain(self, key: str, overrides: Sequence[str]) -> str:
        config = self([override for override in overrides if override.partition("=")[0] != key])
        parent, _, last = key.rpartition(".")
        node = OmegaConf.select(config, parent)
        if not isinstance(node, DictConfig):
            return f"There is no key {key}. See torchvbsl --help."
        if TARGET in node or node.get(NAME) == "custom":
            return f"The config file does not list {key}. To add it, write +{key}."
        if NAME in node.keys() and node[NAME] is None:  # noqa: SIM118 (`in node` skips some values)
            return (
                f"{key} needs a choice of {parent}. Add {parent}=NAME, one of: {', '.join(groups()[parent])}."
            )
        keys = [str(name) for name in node if name not in (NAME, "hydra")]
        owner = f" for {parent}={node[NAME]}" if NAME in node else ""
        guess = "".join(f" Did you mean {near}?" for near in difflib.get_close_matches(last, keys, 1))
        return f"There is no key {key}{owner}.{guess} The keys are: {', '.join(keys) or 'none'}."


@contextmanager
def open_hydra(config_dir: str | None = None, config_name: str | None = None) -> Iterator[Composer]:
    folder = new_folder()
    register_schemas(folder)
    base = []
    if config_dir is not None:
        if not Path(config_dir).is_dir():
            raise ValueError(f"--config-dir: there is no folder {config_dir}.")
        sys.path.append(str(Path(config_dir).absolute()))  # for the targets that its files name
        base = [f"hydra.searchpath=[{quoted(f'file://{Path(config_dir).absolute()}')}]"]
    with initialize_config_module("torchvbsl.conf", job_name="torchvbsl", version_base="1.3"):
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        yield Composer(hydra, config_name or "config", folder, base)
