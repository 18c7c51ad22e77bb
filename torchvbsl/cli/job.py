"""One fit, as a plain function of its config."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from omegaconf import DictConfig

import torchvbsl
from torchvbsl.cli.building import build_part, build_parts, usable_device
from torchvbsl.cli.custom import Custom
from torchvbsl.cli.errors import in_command_terms
from torchvbsl.cli.exact import exact_answers
from torchvbsl.cli.groups import NAME, RoundSettings, RunSettings
from torchvbsl.cli.quoting import escaped
from torchvbsl.cli.schemas import instantiate
from torchvbsl.cli.start import read_start
from torchvbsl.cli.targets import TARGET
from torchvbsl.cli.values import refuse_unread_keys, resolved, saving_config, with_values
from torchvbsl.data.observations.settings import DataSettings
from torchvbsl.models.base import Data

if TYPE_CHECKING:
    from torchvbsl.data.observations.reading import Sheet
    from torchvbsl.posterior import Posterior

REFERENCE_FILE = "reference.csv"
_REFERENCE_DRAWS = 10_000


@dataclass
class JobResult:
    """A finished job, in the process that ran it."""

    posterior: "Posterior"
    model: str
    data: str
    """A description of the data that were read."""
    warnings: list[str]
    seconds: float
    exact: dict[str, Any]
    """Any closed-form results, and in a sweep the reference's C2ST against itself."""
    objective: Any

    @property
    def interrupted(self) -> bool:
        return self.posterior.details.get("interrupted", False)


class DataGroup(NamedTuple):
    """One of the data sets that `data.group` finds in a table."""

    sheet: "Sheet"
    stores: Path
    """The folder of the simulations that the groups share."""


def run_job(
    config: DictConfig,
    folder: Path,
    swept: Mapping[str, Any] | None = None,
    earlier: Path | None = None,
    group: DataGroup | None = None,
) -> JobResult:
    """Fits the model that `config` describes, and writes the results to `folder`.

    In a sweep, `swept` holds this job's values of the swept keys, and `earlier` is the folder of the job that
    `after` names. With `data.group`, `group` is the data set to fit.
    """
    from torchvbsl.api.many import shared_store
    from torchvbsl.api.preparation import reuses_simulations
    from torchvbsl.checks.reference import Reference
    from torchvbsl.cli.stores import add_tables, write_proposals
    from torchvbsl.cli.warming import warm_up
    from torchvbsl.posterior.report import write_table

    if config.get("after") is not None and earlier is None:
        raise ValueError("`after` names a case of a sweep. For a single run, use start=FOLDER.")
    if config.get("amortize") or config.get("estimator") is not None:
        raise ValueError("amortize and estimator are for a single run, and not for a sweep.")
    refuse_unread_keys(config)
    values = resolved(with_values(config, {"run_dir": escaped(str(folder))}))
    parts = build_parts(values)
    run = instantiate(RunSettings, {key: values[key] for key in vars(RunSettings())})
    by_hand = instantiate(RoundSettings, {key: values[key] for key in vars(RoundSettings())})
    device, start, settings = usable_device(run.device), read_start(run.start, earlier), parts.pop("model")
    with _collected_warnings() as issued:
        model, data, notes = built_model(config, settings, device, group)
        if model.get("likelihood") is not None and parts["likelihood"] is not None:
            raise ValueError("Both likelihood and model.likelihood are set. Leave one of them out.")
        arguments = vars(run) | parts | {key: value for key, value in model.items() if value is not None}
        arguments["reference"] = run.reference or model.get("reference")
        arguments |= {"start": start, "device": device, "run_dir": folder}
        if all(arguments.get(key) is None for key in ("simulator", "likelihood", "simulations")):
            raise ValueError("The model defines no `simulator`. Define it, or set simulations=FOLDER.")
        if by_hand.add is not None:
            print(add_tables(by_hand.add, run.simulations, model["prior"], model.get("noise")))
        if group is not None and run.simulations is None and reuses_simulations(arguments):
            arguments["simulations"] = shared_store(
                group.stores, model["observed"], model.get("conditions"), arguments
            )
        if swept is not None and model.get("groups") is None:
            warm_up(model.get("simulator"), model["prior"], model.get("noise"))
        with saving_config(values, folder):
            posterior = torchvbsl.fit(
                arguments.pop("simulator", None),
                arguments.pop("prior", None),
                arguments.pop("observed", None),
                notes=notes,
                hyperparameters=_hyperparameters(values) | dict(swept or {}),
                **arguments,
            )
    seconds = posterior.seconds or 0.0
    if by_hand.propose is not None:
        write_proposals(posterior, by_hand.propose, folder)
    sentences = list(dict.fromkeys(map(in_command_terms, [*posterior.warnings, *issued])))
    exact = exact_answers(settings, model.get("observed"), parts["method"], posterior.details)
    if swept is not None and arguments["reference"] is not None:
        reference = Reference(arguments["reference"], posterior.names)
        write_table(folder / REFERENCE_FILE, posterior.names, reference.draws[:_REFERENCE_DRAWS].tolist())
        exact["c2st"] = reference.own_c2st()
    return JobResult(
        posterior,
        _model_name(values["model"]),
        _describe(data),
        sentences,
        seconds,
        exact,
        _objective(values.get("objective"), posterior, seconds),
    )


def is_pooled(config: DictConfig) -> bool:
    """Whether `data.group` labels the groups of one model, and not separate data sets."""
    if config.data.group is None or config.data.only is not None:
        return False
    settings = build_part("model", resolved(config)["model"])
    return isinstance(settings, Custom) and settings.has_groups()


def built_model(
    config: DictConfig, settings: Any, device: Any, group: DataGroup | None = None
) -> tuple[dict[str, Any], Data | None, list[str]]:
    """The arguments of `fit` that the model supplies, the model's data, and warnings about the data file."""
    from torchvbsl.data.observations.reading import read_data

    keys = instantiate(DataSettings, resolved(config)["data"], "data.")
    if not is_pooled(config):
        data, notes = read_data(keys, settings, group and group.sheet)
        return vars(settings.build(data, device or "cpu")), data, notes
    read = {label: read_data(keys, settings, sheet) for label, sheet in read_groups_of(config).items()}
    notes = list(dict.fromkeys(note for _, own in read.values() for note in own))
    return vars(settings.build_pooled({label: data for label, (data, _) in read.items()})), None, notes


def read_groups_of(config: DictConfig) -> dict[str, "Sheet"]:
    from torchvbsl.data.observations.reading import read_groups

    values = resolved(config)
    return read_groups(
        instantiate(DataSettings, values["data"], "data."), build_part("model", values["model"])
    )


def print_warnings(sentences: Iterable[str]) -> None:
    sys.stdout.flush()
    for sentence in sentences:
        print(f"Warning: {sentence}", file=sys.stderr)


def _objective(names: Any, posterior: "Posterior", seconds: float) -> Any:
    """The figure that a sweeper optimizes: a number, or a list for a list of names."""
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


@contextmanager
def _collected_warnings() -> Iterator[dict[str, None]]:
    """Collects each distinct warning, to be printed after the table of results or before an error."""
    issued: dict[str, None] = {}
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: issued.setdefault(str(message))
        try:
            yield issued
        except Exception:
            print_warnings(issued)
            raise


def _hyperparameters(values: dict[str, Any]) -> dict[str, Any]:
    """The settings of the model and the data that tell runs apart, which `fit` does not record itself."""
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
