"""Hydra, set up with a schema for every name in the library's tables."""

import difflib
import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

from hydra import initialize_config_module
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import ConfigCompositionException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError

from torchvbsl.cli.groups import NAME, EstimatorSettings, RoundSettings, RunSettings, groups
from torchvbsl.cli.quoting import quoted
from torchvbsl.cli.schemas import defaults
from torchvbsl.cli.targets import BLANK, TARGET
from torchvbsl.data.observations.settings import DataSettings


def new_folder() -> str:
    """A name for a run's folder. Its random end keeps apart runs that start in the same second."""
    return f"outputs/{datetime.now():%Y-%m-%d_%H-%M-%S}_{secrets.token_hex(4)}"


def root_defaults(run_dir: str = "") -> dict[str, Any]:
    """The keys that belong to no group, with their defaults."""
    sweep = dict.fromkeys(("case", "cases", "after", "figures_by", "objective", "full_size_cases"))
    run = {
        "data": defaults(DataSettings),
        **defaults(RunSettings),
        **defaults(RoundSettings),
        **defaults(EstimatorSettings),
    }
    return run | {"run_dir": run_dir} | sweep | {"full_size": False}


def root_keys() -> set[str]:
    return {*root_defaults(), *groups(), "logger", "callbacks", "hydra"}


def _register_schemas(run_dir: str) -> None:
    store = ConfigStore.instance()
    store.store(name="schema", node=root_defaults(run_dir))
    for group, table in groups().items():
        store.store(group=group, name=BLANK, node={NAME: None})
        for name, kind in table.items():
            store.store(group=group, name=name, node={NAME: name, **defaults(kind)})


class Composer:
    """Makes configs from overrides that are already quoted."""

    def __init__(self, name: str, folder: str, base: list[str]) -> None:
        self.name, self.new_folder, self.base = name, folder, base
        self.loader = GlobalHydra.instance().config_loader()
        self.hydra: Any = GlobalHydra.instance().hydra

    def __call__(self, overrides: Sequence[str]) -> DictConfig:
        try:
            return self.loader.load_configuration(self.name, [*self.base, *overrides], RunMode.RUN)
        except ConfigCompositionException as error:
            if isinstance(error.__cause__, ConfigAttributeError | ConfigKeyError):
                unknown = f"{error.__cause__.full_key}."
                for key in (override.partition("=")[0] for override in overrides):
                    if f"{key}.".startswith(unknown):
                        raise ValueError(self._explain(key, overrides)) from error
            raise

    def _explain(self, key: str, overrides: Sequence[str]) -> str:
        """The error message for an override of a `key` that does not exist."""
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
    """Initialises Hydra, with any folder of the user's own configs, and yields a `Composer`."""
    folder = new_folder()
    _register_schemas(folder)
    base = []
    if config_dir is not None:
        if not Path(config_dir).is_dir():
            raise ValueError(f"--config-dir: there is no folder {config_dir}.")
        sys.path.append(str(Path(config_dir).absolute()))  # Its configs may name targets in it.
        base = [f"hydra.searchpath=[{quoted(f'file://{Path(config_dir).absolute()}')}]"]
    with initialize_config_module("torchvbsl.conf", job_name="torchvbsl", version_base="1.3"):
        yield Composer(config_name or "config", folder, base)
