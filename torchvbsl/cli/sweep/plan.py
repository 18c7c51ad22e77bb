"""Planning a sweep's jobs: each case of an experiment, times every combination of the swept values.

A case is a named list of overrides that belong together. Hydra's own sweeper forms only the combinations.
"""

import re
from dataclasses import dataclass
from itertools import product
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchvbsl.cli.config import Composer
from torchvbsl.cli.groups import groups
from torchvbsl.cli.quoting import quote_override, quoted
from torchvbsl.cli.targets import with_open_keys


@dataclass
class PlannedJob:
    """One job of a sweep, before it runs."""

    number: int
    overrides: list[str]
    swept: dict[str, Any]
    """Every key that differs between the sweep's jobs, with None where this job leaves it alone."""
    title: dict[str, Any]
    """The swept values that name the job. Values that its case implies are left out."""

    @property
    def label(self) -> str:
        return " ".join(
            str(value) if key == "case" else f"{key}={value}" for key, value in self.title.items()
        )

    @property
    def folder_name(self) -> str:
        words = re.sub(r"[^\w.=+-]+", "_", self.label, flags=re.ASCII)
        return f"{self.number}_{words}"[:80].rstrip("_.")


def compose_sweep(compose: Composer, overrides: list[str]) -> DictConfig:
    """The config that all jobs share. Other overrides wait, since they may suit only some jobs' groups."""
    shared = re.compile(r"[+~]*(hydra[./]|(experiment|run_dir|resume|full_size|figures_by|objective)=)")
    chosen = [override for override in overrides if shared.match(override)]
    for override in OverridesParser.create().parse_overrides(chosen):
        if override.is_sweep_override():
            raise ValueError(f"{override.key_or_group} takes one value: it cannot be swept.")
    return compose(chosen)


def is_sweep(shared: DictConfig) -> bool:
    return bool(shared.hydra.mode == RunMode.MULTIRUN or shared.hydra.sweeper.get("params") or shared.cases)


def plan_jobs(compose: Composer, shared: DictConfig, overrides: list[str]) -> list[PlannedJob]:
    """The jobs, in order. The command line wins over a case, and a case over `hydra.sweeper.params`."""
    parser = OverridesParser.create(compose.loader)

    def choices(arguments: list[str]) -> dict[str, list[str]]:
        return {parsed.key_or_group: _choices(parsed) for parsed in parser.parse_overrides(arguments)}

    def from_file(arguments: list[str]) -> dict[str, list[str]]:
        return choices(
            with_open_keys(
                [quote_override(argument, sweeping=True) for argument in arguments], list(groups())
            )
        )

    params = from_file([f"{key}={value}" for key, value in _plain(shared.hydra.sweeper, "params").items()])
    given = choices([override for override in overrides if not re.match(r"[+~]*hydra[./]", override)])
    cases = {
        str(name): from_file(_case_overrides(name, case)) for name, case in _plain(shared, "cases").items()
    }
    if not isinstance(shared.full_size, bool):
        raise ValueError(f"full_size must be true or false, not {shared.full_size!r}.")
    for name, larger in _plain(shared, "full_size_cases").items():
        if str(name) not in cases:
            raise ValueError(f"full_size_cases names {name!r}, which is not among the cases.")
        if shared.full_size:
            cases[str(name)] |= from_file(_case_overrides(name, larger))
    asked = [str(parser.parse_override(choice).value()) for choice in given.pop("case", [])]
    for name in asked:
        if name not in cases:
            raise ValueError(f"There is no case {name!r}. The cases are: {', '.join(cases) or 'none'}.")

    planned: list[tuple[dict[str, str], set[str]]] = []
    replaced = {"case"}  # A case's name may mislead where the command line replaces one of its values.
    for name in asked or list(cases) or [None]:  # type: ignore[list-item]
        own = {} if name is None else {"case": [f"case={quoted(name)}"], **cases[name]}
        axes = own | params | own | given  # The first `own` puts the case's keys in front.
        replaced |= {key for key in own if axes[key] != own[key]}
        implied = {key for key in own if key != "case" and len(axes[key]) == 1 and axes[key] == own[key]}
        planned += [(dict(zip(axes, chosen, strict=True)), implied) for chosen in product(*axes.values())]

    keys = dict.fromkeys(key for chosen, _ in planned for key in chosen)
    varied = [key for key in keys if key in replaced or len({chosen.get(key) for chosen, _ in planned}) > 1]
    jobs = []
    for number, (chosen, implied) in enumerate(planned):
        swept = {
            key: plain_value(parser.parse_override(chosen[key])) if key in chosen else None for key in varied
        }
        title = {key: swept[key] for key in chosen if key in swept and key not in implied}
        jobs.append(PlannedJob(number, list(chosen.values()), swept, title))
    return jobs


def predecessor(job: PlannedJob, case: str, jobs: list[PlannedJob]) -> PlannedJob:
    """The earlier job of that case which shares most of this one's swept values."""
    candidates = [other for other in jobs[: job.number] if str(other.swept.get("case")) == case]
    if not candidates:
        raise ValueError(
            f"after={case} needs an earlier job of that case. Run both cases, or set after=null."
        )
    return max(candidates, key=lambda other: sum(other.swept[key] == job.swept[key] for key in job.swept))


def _plain(config: DictConfig, key: str) -> dict[Any, Any]:
    """The mapping under `key`, unresolved: a job's interpolations refer to that job's config."""
    node = config.get(key)
    if node is not None and not isinstance(node, DictConfig):
        raise ValueError(f"{key} must be a mapping, not {node!r}.")
    return {} if node is None else dict(OmegaConf.to_container(node))  # type: ignore[arg-type]


def _case_overrides(name: str, case: Any) -> list[str]:
    if not isinstance(case, list | None) or not all(isinstance(item, str) for item in case or []):
        raise ValueError(f"Case {name!r} must be a list of overrides, such as [method=vbsl, seed=1].")
    return case or []


def _choices(override: Override) -> list[str]:
    if not override.is_sweep_override():
        return [str(override.input_line)]
    if not override.is_discrete_sweep():
        raise ValueError(f"{override.input_line} has no end of values. List them, or use range(...).")
    choices = [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]
    if not choices:
        raise ValueError(f"{override.input_line} gives no values.")
    return choices


def plain_value(override: Override) -> Any:
    """An override's value as a number, a truth value or text, for labels and tables."""
    value = override.value()
    if isinstance(value, list):
        return "[" + ",".join(map(str, value)) + "]"
    return value if isinstance(value, bool | int | float | str) else "null" if value is None else str(value)
