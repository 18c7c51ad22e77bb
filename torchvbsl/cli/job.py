"""One fit, as a plain function of its config."""

import re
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
from torchvbsl.cli.config import root_keys
from torchvbsl.cli.data.settings import DataSettings
from torchvbsl.cli.errors import in_command_terms
from torchvbsl.cli.exact import exact_answers
from torchvbsl.cli.groups import NAME, RoundSettings, RunSettings, groups
from torchvbsl.cli.quoting import escaped
from torchvbsl.cli.schemas import instantiate
from torchvbsl.cli.start import read_start
from torchvbsl.cli.targets import TARGET, built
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
    objective: Any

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
    from torchvbsl.cli.warming import warm_up
    from torchvbsl.many import shared_store
    from torchvbsl.preparation import reuses_simulations

    if config.get("after") is not None and earlier is None:
        raise ValueError("`after` names a case of a sweep. For a single run, use start=FOLDER.")
    config.run_dir = escaped(str(folder))
    _refuse_unread_keys(config)
    values = _resolve(config)
    parts = {group: _part(group, values.get(group, {NAME: None})) for group in groups()}
    parts["method"] = _with_emulator(parts["method"], parts.pop("emulator"))
    parts["trainer"] = _with_extras(parts["trainer"], values.get("logger"), values.get("callbacks"))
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
        arguments["reference"] = run.reference or model.get("reference")
        arguments |= {"start": start, "device": device, "run_dir": folder}
        if all(arguments.get(key) is None for key in ("simulator", "likelihood", "simulations")):
            raise ValueError("The model defines no `simulator`. Define it, or set simulations=FOLDER.")
        if by_hand.add is not None:
            print(add_tables(by_hand.add, run.simulations, model["prior"]))
        if group is not None and run.simulations is None and reuses_simulations(arguments):
            arguments["simulations"] = shared_store(
                group.stores, model["observed"], model.get("conditions"), arguments
            )
        if swept is not None:
            warm_up(model.get("simulator"), model["prior"])
        started = time.perf_counter()
        with _saved_config(saved_values(config), folder):
            posterior = torchvbsl.fit(
                arguments.pop("simulator", None),
                arguments.pop("prior", None),
                arguments.pop("observed", None),
                notes=notes,
                hyperparameters=_hyperparameters(values) | dict(swept or {}),
                **arguments,
            )
    seconds = time.perf_counter() - started - posterior.details.get("reference_seconds", 0)
    if by_hand.propose is not None:
        write_proposals(posterior, by_hand.propose, folder)
    sentences = list(dict.fromkeys(map(in_command_terms, [*posterior.warnings, *issued])))
    exact = exact_answers(settings, model.get("observed"), parts["method"], posterior.details)
    return Result(
        posterior,
        _model_name(values["model"]),
        _describe(data),
        sentences,
        seconds,
        exact,
        _objective(values.get("objective"), posterior, seconds),
    )


def read_groups_of(config: DictConfig) -> dict[str, "Sheet"]:
    from torchvbsl.cli.data.reading import read_groups

    values = _resolve(config)
    return read_groups(instantiate(DataSettings, values["data"], "data."), _part("model", values["model"]))


def print_warnings(sentences: Iterable[str]) -> None:
    sys.stdout.flush()
    for sentence in sentences:
        print(f"Warning: {sentence}", file=sys.stderr)


def saved_values(config: DictConfig) -> dict[str, Any]:
    """Resolved, and with text that looks like an interpolation kept from being read as one."""

    def inert(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: inert(part) for key, part in value.items()}
        return (
            list(map(inert, value))
            if isinstance(value, list)
            else escaped(value)
            if isinstance(value, str)
            else value
        )

    return inert(_resolve(config))


def _refuse_unread_keys(config: DictConfig) -> None:
    """A key of the user's own is read if an interpolation names it."""
    text = OmegaConf.to_yaml(config)
    for key in config.keys() - root_keys():
        if not re.search(rf"\$\{{[^}}]*\b{re.escape(str(key))}\b", text):
            raise ValueError(f"Nothing reads the key {key!s}. See torchvbsl --help.")


def _objective(names: Any, posterior: "Posterior", seconds: float) -> Any:
    """A number, or a list for a list of names."""
    if names is None or isinstance(names, list):
        return names and [_objective(name, posterior, seconds) for name in names]
    figures = {
        f"{key}/{name}": row[key] for name, row in posterior.statistics().items() for key in ("mean", "sd")
    }
    figures |= {key: getattr(posterior, key) for key in ("num_simulations", "converged", "log_evidence")}
    figures |= {"seconds": seconds, **posterior.details}
    known = [key for key, value in figures.items() if isinstance(value, int | float)]
    if names not in known:
        hint = " That takes reference=FILE." * (names in ("c2st", "mean_error", "sd_error"))
        raise ValueError(
            f"This job has no figure {names!r} for its objective.{hint} It has: {', '.join(known)}."
        )
    return float(figures[names])


def _model_name(values: dict[str, Any]) -> str:
    return values.get(NAME) or values[TARGET].rpartition(".")[2]


def _with_extras(trainer: Any, logger: Any, callbacks: Any) -> Any:
    """Each group holds one target, or several under names of the user's choice."""
    for key, values in {"logger": logger, "callbacks": callbacks}.items():
        if values:
            made = built(values, key)
            parts = list(made.values()) if isinstance(made, dict) else [made]
            if any(isinstance(part, dict | str | int | float) for part in parts):
                raise ValueError(f"Nothing reads some keys under {key}. Each part there needs a {TARGET}.")
            trainer = replace(trainer, **{key: list(filter(None, parts))})
    return trainer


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
    if isinstance(values, dict) and TARGET in values:
        return built({key: value for key, value in values.items() if key != NAME}, group)
    if not isinstance(values, dict) or values.get(NAME) not in table:
        raise ValueError(f"The config of {group} must build on one of: {', '.join(table)}.")
    return instantiate(
        table[values[NAME]], built({k: v for k, v in values.items() if k != NAME}, group), f"{group}."
    )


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
    found |= {"model": _model_name(values["model"]), "max_simulations": values["max_simulations"]}
    return {key: value for key, value in found.items() if value is not None}


def _describe(data: Data | None) -> str:
    if not data:
        return ""
    names = ", ".join(list(data)[:6]) + (f" and {len(data) - 6} more" if len(data) > 6 else "")
    shapes = {array.shape for array in data.values()}
    shape = shapes.pop()
    return f"{shape[0]:,} observations of {names}" if len(shape) == 1 and not shapes else names
