"""One fit, as a plain function of its config."""

import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
import yaml
from omegaconf import DictConfig, OmegaConf

import torchvbsl
from torchvbsl.atomic import write_atomically
from torchvbsl.cli.data.settings import DataSettings
from torchvbsl.cli.errors import in_command_terms
from torchvbsl.cli.exact import exact_answers
from torchvbsl.cli.groups import NAME, RoundSettings, RunSettings, groups
from torchvbsl.cli.schemas import instantiate
from torchvbsl.cli.start import read_start
from torchvbsl.models.base import Data

if TYPE_CHECKING:
    from torchvbsl.cli.data.reading import Sheet
    from torchvbsl.posterior import Posterior

_NOT_FOR_FIT = ("hydra", "cases", "full_size_cases")


@dataclass
class Result:
    posterior: "Posterior"
    model: str
    data: str
    """What was read, in words."""
    warnings: list[str]
    seconds: float
    exact: dict[str, Any]

    @property
    def interrupted(self) -> bool:
        return self.posterior.details.get("interrupted", False)


class Group(NamedTuple):
    """One of the data sets in a table."""

    sheet: "Sheet"
    stores: Path
    """The folder of the simulations that the groups share."""


def run_job(
    config: DictConfig,
    folder: Path,
    swept: Mapping[str, Any] | None = None,
    earlier: Path | None = None,
    group: Group | None = None,
) -> Result:
    """Fit what `config` describes into `folder`.

    In a sweep, `swept` holds this job's values of its keys, and `earlier` the folder that `after` names.
    """
    from torchvbsl.cli.data.reading import read_data
    from torchvbsl.cli.stores import add_tables, write_proposals
    from torchvbsl.fitting import reuses_simulations
    from torchvbsl.many import shared_store

    started = time.perf_counter()
    if config.get("after") is not None and earlier is None:
        raise ValueError("`after` names a case of a sweep. For a single run, use start=FOLDER.")
    values = _resolve(config)
    values["run_dir"] = str(folder)
    parts = {group: _part(group, values.get(group, {NAME: None})) for group in groups()}
    parts["method"] = _with_emulator(parts["method"], parts.pop("emulator"))
    run = instantiate(RunSettings, {key: values[key] for key in vars(RunSettings())})
    by_hand = instantiate(RoundSettings, {key: values[key] for key in vars(RoundSettings())})
    device, start, settings = _device(run.device), read_start(run.start, earlier), parts.pop("model")
    data, notes = read_data(
        instantiate(DataSettings, values["data"], "data."), settings, group and group.sheet
    )
    with _collected_warnings() as issued:
        model = vars(settings.build(data, device or "cpu"))
        if model.get("likelihood") is not None and parts["likelihood"] is not None:
            raise ValueError("Both likelihood and model.likelihood are set. Leave one of them out.")
        arguments = vars(run) | parts | {key: value for key, value in model.items() if value is not None}
        arguments |= {"start": start, "device": device, "run_dir": folder}
        if all(arguments.get(key) is None for key in ("simulator", "likelihood", "simulations")):
            raise ValueError("The model defines no `simulator`. Define it, or set simulations=FOLDER.")
        if by_hand.add is not None:
            print(add_tables(by_hand.add, run.simulations, model["prior"]))
        if group is not None and run.simulations is None and reuses_simulations(arguments):
            arguments["simulations"] = shared_store(
                group.stores, model["observed"], model.get("conditions"), arguments
            )
        with _saved_config(values, folder):
            posterior = torchvbsl.fit(
                arguments.pop("simulator", None),
                arguments.pop("prior", None),
                arguments.pop("observed", None),
                notes=notes,
                hyperparameters=_hyperparameters(values) | dict(swept or {}),
                **arguments,
            )
    if by_hand.propose is not None:
        write_proposals(posterior, by_hand.propose, folder)
    sentences = list(dict.fromkeys(map(in_command_terms, [*posterior.warnings, *issued])))
    exact = exact_answers(settings, model.get("observed"), parts["method"], posterior.details)
    return Result(
        posterior, values["model"][NAME], _describe(data), sentences, time.perf_counter() - started, exact
    )


def read_groups_of(config: DictConfig) -> dict[str, "Sheet"]:
    from torchvbsl.cli.data.reading import read_groups

    values = _resolve(config)
    return read_groups(instantiate(DataSettings, values["data"], "data."), _part("model", values["model"]))


def print_warnings(sentences: Iterable[str]) -> None:
    sys.stdout.flush()
    for sentence in sentences:
        print(f"Warning: {sentence}", file=sys.stderr)


def _resolve(config: DictConfig) -> dict[str, Any]:
    values = {str(key): config[key] for key in config if key not in _NOT_FOR_FIT}
    return {
        key: OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
        if OmegaConf.is_config(value)
        else value
        for key, value in values.items()
    }


def _part(group: str, values: Any) -> Any:
    table = groups()[group]
    if values == {NAME: None}:
        return None
    if not isinstance(values, dict) or values.get(NAME) not in table:
        raise ValueError(f"The config of {group} must build on one of: {', '.join(table)}.")
    return instantiate(table[values[NAME]], {k: v for k, v in values.items() if k != NAME}, f"{group}.")


def _with_emulator(method: Any, emulator: Any) -> Any:
    if emulator is None:
        return method
    if not isinstance(method, torchvbsl.Auto):
        raise ValueError("Only method=auto uses an emulator. Leave the emulator out, or the method.")
    return replace(method, emulator=emulator)


def _device(name: str | None) -> torch.device | None:
    try:
        return None if name is None else torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device={name} cannot be used here: {str(error).splitlines()[0][:200]}") from error


@contextmanager
def _collected_warnings() -> Iterator[dict[str, None]]:
    """Hold warnings back, each once, to be printed after the table or before an error."""
    issued: dict[str, None] = {}
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: issued.setdefault(str(message))
        try:
            yield issued
        except Exception:
            print_warnings(issued)
            raise


@contextmanager
def _saved_config(values: dict[str, Any], folder: Path) -> Iterator[None]:
    """A killed run keeps its config. A refused one leaves nothing, and changes no earlier run."""
    path = folder / "config.yaml"
    content = yaml.safe_dump(values, allow_unicode=True, sort_keys=False).encode()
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


def _hyperparameters(values: dict[str, Any]) -> dict[str, Any]:
    """What tells runs apart, beyond the settings that `fit` records by itself."""
    found = {f"model.{key}": value for key, value in values["model"].items() if key != NAME}
    found |= {f"data.{key}": values["data"][key] for key in ("path", "columns", "kind")}
    found |= {"model": values["model"][NAME], "max_simulations": values["max_simulations"]}
    return {key: value for key, value in found.items() if value is not None}


def _describe(data: Data | None) -> str:
    if not data:
        return ""
    names = ", ".join(list(data)[:6]) + (f" and {len(data) - 6} more" if len(data) > 6 else "")
    shapes = {array.shape for array in data.values()}
    shape = shapes.pop()
    return f"{shape[0]:,} observations of {names}" if len(shape) == 1 and not shapes else names
