"""Builds the four parts of a variational method: likelihood, gradient estimator, family and optimizer.

The user may give each part as a name, as settings, as an object, or as a factory that returns the object.
"""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer

from torchvbsl.arguments import check_choice
from torchvbsl.families import Family, GaussianMixture
from torchvbsl.gradients import GradientEstimator
from torchvbsl.likelihoods import LIKELIHOODS, Likelihood, LikelihoodSettings
from torchvbsl.likelihoods.base import Source
from torchvbsl.priors.start import Start
from torchvbsl.variational import choices
from torchvbsl.variational.trainer import TrainerSettings

TABLES: dict[str, dict[str, Any]] = {
    "likelihood": LIKELIHOODS,
    "gradient": choices.GRADIENTS,
    "family": choices.FAMILIES,
    "optimizer": choices.OPTIMIZERS,
}
_ACCEPTED: dict[str, tuple[type, ...]] = {
    "likelihood": (LikelihoodSettings, Likelihood),
    "gradient": (choices.GradientSettings, GradientEstimator),
    "family": (choices.FamilySettings, Family),
    "optimizer": (choices.OptimizerSettings, Optimizer),
}


@dataclass
class OwnLikelihood(LikelihoodSettings):
    """Settings that wrap the user's own `Likelihood`, or a factory of `(source, simulations_per_draw)`."""

    pseudo_marginal = None
    resizable = False

    own: Any

    def build(self, source: Source, simulations_per_draw: int) -> Likelihood:
        return _made("likelihood", Likelihood, self.own, source, simulations_per_draw)


@dataclass
class Parts:
    """The user's choice of each part, with names turned into settings. None lets the method choose."""

    likelihood: Any = None
    gradient: Any = None
    family: Any = None
    optimizer: Any = None
    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    defaulted: frozenset[str] = frozenset()
    """The parts that the method chose, and so may change."""

    def __post_init__(self) -> None:
        for kind, table in TABLES.items():
            value = getattr(self, kind)
            if isinstance(value, str):
                check_choice(kind, value, table)
                value = table[value]
            if isinstance(value, type) and issubclass(value, _ACCEPTED[kind][0]):
                value = value()
            if not (value is None or callable(value) or isinstance(value, _ACCEPTED[kind])):
                raise TypeError(
                    f"{kind} must be a name ({', '.join(table)}), an object or a factory, not {value!r}."
                )
            setattr(self, kind, value)
        if not (self.likelihood is None or isinstance(self.likelihood, LikelihoodSettings)):
            self.likelihood = OwnLikelihood(self.likelihood)

    def with_defaults(self, **defaults: Any) -> "Parts":
        missing = {kind: part for kind, part in defaults.items() if getattr(self, kind) is None}
        return dataclasses.replace(self, **missing, defaulted=self.defaulted | set(missing))

    def chosen(self) -> list[str]:
        return [kind for kind in TABLES if getattr(self, kind) is not None]

    def names(self) -> dict[str, str]:
        """Each chosen part's name in its table, or else the name of its class or function."""
        return {kind: _name(getattr(self, kind), TABLES[kind]) for kind in self.chosen()}

    def recorded_names(self) -> dict[str, str]:
        """The parts' `names`, but with the command line's name for the adaptive rate as printed."""
        is_printed = getattr(self.optimizer, "rule", None) == "printed"
        return self.names() | ({"optimizer": "adaptive_as_printed"} if is_printed else {})

    @property
    def own_mixture(self) -> GaussianMixture | None:
        """The user's own mixture, if the family was passed as an object and is a mixture."""
        return self.family.as_mixture() if isinstance(self.family, Family) else None

    @property
    def most_components(self) -> int | None:
        """The largest number of components, or None unless the family is known to be a mixture."""
        if self.own_mixture is not None:
            return len(self.own_mixture.gaussians)
        return self.family.components if isinstance(self.family, choices.MixtureSettings) else None

    def build_gradient(self) -> GradientEstimator:
        if isinstance(self.gradient, choices.GradientSettings):
            gradient = self.gradient.build()
        else:
            gradient = _made("gradient", GradientEstimator, self.gradient)
        gradient.expect_noise(not self.likelihood.pooled)
        return gradient

    def build_family(self, start: Start) -> Family:
        dim = len(start.loc)
        own = self.family.build if isinstance(self.family, choices.FamilySettings) else self.family
        q = _made("family", Family, own, dim)
        if q.dim != dim:
            raise ValueError(f"The family has {q.dim} dimensions, but the prior has {dim}.")
        q.to(start.loc.device, torch.float64).reset(*start)
        return q

    def build_optimizer(self, q: Family, summary_count: int) -> tuple[Optimizer, choices.Schedule | None]:
        """The optimizer of `q` and any schedule. A factory gets `q`, or its `params` if it asks for them."""
        if isinstance(self.optimizer, choices.OptimizerSettings):
            optimizer = self.optimizer.build(q, summary_count)
            return optimizer, self.optimizer.schedule(optimizer, q)
        stock = callable(self.optimizer) and _first_argument(self.optimizer) == "params"
        optimizer = _made("optimizer", Optimizer, self.optimizer, q.parameters() if stock else q)
        closure = inspect.signature(optimizer.step).parameters.get("closure")
        if closure is not None and closure.default is closure.empty:
            raise ValueError(
                f"{type(optimizer).__name__} searches along a line, and needs a loss that it can evaluate "
                "again. Each of ours is noisy and costs new simulations. Use trust_region or adam."
            )
        if {id(p) for group in optimizer.param_groups for p in group["params"]}.isdisjoint(
            map(id, q.parameters())
        ):
            raise ValueError(
                "The optimizer does not hold the family's parameters. Pass its family as `family`, "
                "or pass a factory such as `lambda q: torch.optim.Adam(q.parameters())`."
            )
        return optimizer, None


def _made(kind: str, expected: Any, own: Any, *arguments: Any) -> Any:
    """Returns `own` if it is already an `expected`, and otherwise calls it as a factory with `arguments`."""
    part = own if isinstance(own, expected) else own(*arguments)
    if not isinstance(part, expected):
        raise TypeError(f"The {kind} factory must return a {expected.__name__}, not {type(part).__name__}.")
    return part


def _first_argument(factory: Callable[..., Any]) -> str | None:
    return next(iter(inspect.signature(factory).parameters), None)


def _name(part: Any, table: dict[str, Any]) -> str:
    part = part.own if isinstance(part, OwnLikelihood) else part
    part = part.func if isinstance(part, partial) else part
    listed = (name for name, kind in table.items() if type(part) is kind)
    return next(listed, getattr(part, "__name__", type(part).__name__))
