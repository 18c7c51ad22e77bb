"""`Estimator`, which `amortize` returns.

A data set's posterior is the stored prior times the emulated likelihood. It is sampled by adaptive importance
sampling, and a density is fitted to the draws.
"""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchvbsl.api.amortized.novelty import Examples, novelty
from torchvbsl.api.amortized.posterior_network import PosteriorNetwork
from torchvbsl.api.amortized.reader import Reader, Summary
from torchvbsl.api.amortized.stored_prior import StoredPrior
from torchvbsl.auto.design import excess_of
from torchvbsl.auto.errors import in_users_units
from torchvbsl.data.labels import in_observed_order
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.tensors import from_tensors, to_tensors
from torchvbsl.particles.importance import Weighted, adapted, weighed
from torchvbsl.particles.mixtures import Mixture
from torchvbsl.posterior import Posterior
from torchvbsl.posterior.from_particles import density_through, misfit_of
from torchvbsl.posterior.kept_likelihood import KeptLikelihood, Observed
from torchvbsl.posterior.predictive import Inputs
from torchvbsl.posterior.transform_files import NotStorable
from torchvbsl.problem.trials import read_conditions
from torchvbsl.run.grades import about, for_parameters, grade_of, promise_sentence
from torchvbsl.run.run import InferenceWarning
from torchvbsl.storage.versioned import load_versioned, save_versioned

VERSION = 1
_MODULES = ("emulator", "network", "examples")
_ROUGH_TRIALS = 32
_TRIALS_WORTH = 8
"""A simulated trial counts towards the precision if its θ is plausible given this many observed trials."""
_OF_TRIALS = 1.2
_COVERED_SHARE = 0.9


@dataclass(eq=False, repr=False)
class Estimator:
    """Gives the posterior of any data set from one simulator and prior, with no more simulations."""

    prior: StoredPrior
    reader: Reader
    emulator: EmulatorModule
    network: PosteriorNetwork | None
    rows: Mixture
    """A mixture that covers the simulated θ."""
    examples: Examples
    bias: Tensor
    """`[2p]`: the bias of the means and log sds, measured over the posteriors of held-out simulations."""
    inputs: Inputs
    tolerance: float
    num_simulations: int
    seed: int
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    summary: Summary = None
    """The summary function that the estimator was trained with. It is not saved."""

    @property
    def names(self) -> list[str]:
        return list(self.prior.map.names)

    def posterior(self, observed: Any, summary: Summary = None, conditions: Any = None) -> Posterior:
        """The posterior of one data set, with its own grade. A loaded estimator needs its `summary` again."""
        if summary is not None or self.summary is None:
            self.reader.check_summary(summary)
        posterior = self.quietly(observed, summary or self.summary, conditions)
        for sentence in posterior.warnings:
            warnings.warn(sentence, InferenceWarning, stacklevel=2)
        return posterior

    def posteriors(
        self, data_sets: Iterable[Any], summary: Summary = None, conditions: Any = None
    ) -> list[Posterior]:
        """A posterior for each data set. `conditions` is one array for all, or a list with one for each."""
        if summary is not None or self.summary is None:
            self.reader.check_summary(summary)
        found = []
        for index, (observed, known) in enumerate(with_conditions(data_sets, conditions)):
            try:
                found.append(self.quietly(observed, summary or self.summary, known))
            except (TypeError, ValueError) as error:
                error.add_note(f"That is data set {index}.")
                raise
            for sentence in found[-1].warnings:
                warnings.warn(f"Data set {index}: {sentence}", InferenceWarning, stacklevel=2)
        return found

    def quietly(self, observed: Any, summary: Summary, conditions: Any) -> Posterior:
        """The posterior of one data set, with its warnings recorded in the result and not issued."""
        with torch.device("cpu"), torch.no_grad():
            conditions = in_observed_order(conditions, observed, "conditions")
            data, oddity = self.reader.read(observed, summary, conditions)
            inputs, prior = self.inputs, self.prior
            if self.reader.conditions is not None:
                inputs = inputs._replace(trials=len(data), conditions=read_conditions(conditions, len(data)))
                data = self._without_gaps(data)
            at = Observed(self.emulator, data, prior.map)
            found = self._weighted(at)
            is_lost = found.size < 4 * prior.draws.shape[1] + 8
            draws = prior.draws if is_lost else found.resampled()
            density, count = density_through(draws, prior), len(self.names)
            oddity = oddity or novelty(at, draws, self.examples, self.reader.labels)
            if is_lost or self.rows.covers(draws).double().mean() < _COVERED_SHARE:
                oddity = oddity or "Their posterior lies where few simulations were made."
            own = in_users_units(self._error(at, found, draws), draws, prior.map.to_parameters(draws))
            error = for_parameters(own, count).hypot(misfit_of(density, draws, prior.map))
        excess, grade = excess_of(error, self.tolerance), "none" if oddity else grade_of(error)
        converged = excess <= 1 and not oddity
        return Posterior(
            density,
            converged,
            warnings=[] if converged else [_shortfall(grade, oddity)],
            method="auto",
            seed=self.seed,
            mc_error=error[:count],
            details=self.details | {"amortized": True},
            num_reused=self.num_simulations,
            prior_draws=prior.map.to_user(prior.draws),
            angles=prior.angles,
            inputs=inputs,
            observed=observed,
            pending_evidence=None
            if oddity or not prior.is_normalised
            else partial(self._evidence, at, found),
            grade=grade,
            mc_error_sd=error[count:],
            simulations_needed=None if oddity else about(self.num_simulations * max(excess - 1, 0.1)),
            likelihood=KeptLikelihood(self.emulator, data, prior.map, self.rows, 0 * self.bias),
        )

    def rough_draws(self, data: Tensor, count: int) -> Tensor:
        """`[count, p]` unconstrained draws near the posterior of `data`, the rows from `Reader.read`."""
        with torch.device("cpu"), torch.no_grad():
            if self.network is not None:
                return self.network.proposals(data, count, torch.Generator().manual_seed(0))[0]
            data = data if self.reader.conditions is None else self._without_gaps(data)[:_ROUGH_TRIALS]
            found = self._weighted(Observed(self.emulator, data, self.prior.map))
            draws = found.resampled() if found.size else self.prior.draws
            return draws[torch.arange(count) % len(draws)]

    def save(self, path: str | PathLike[str]) -> None:
        """Writes a file that `torchvbsl.load` opens without the simulator or the prior."""
        try:
            prior = self.prior.encode()
        except NotStorable as code:
            raise ValueError(
                f"The prior's {code} cannot be stored without its code. Use torch's transforms."
            ) from None
        content = {
            name: getattr(self, name)
            for name in ("bias", "tolerance", "num_simulations", "details", "warnings")
        }
        content |= {name: getattr(self, name) and to_tensors(getattr(self, name)) for name in _MODULES}
        content |= {
            "prior": prior,
            "reader": vars(self.reader),
            "rows": list(self.rows),
            "seed": str(self.seed),
        }
        save_versioned(
            Path(path), "estimator", VERSION, {"estimator": content | {"inputs": self.inputs.encode()}}
        )

    @classmethod
    def load(cls, path: Path) -> "Estimator":
        content = load_versioned(path, "estimator", VERSION)["estimator"]
        with torch.device("cpu"):
            content |= {name: content[name] and from_tensors(content[name]) for name in _MODULES}
            content |= {"prior": StoredPrior.decode(content["prior"]), "reader": Reader(**content["reader"])}
            content |= {"rows": Mixture(*content["rows"]), "inputs": Inputs.decode(content["inputs"])}
        return cls(**content | {"seed": int(content["seed"])})

    def __repr__(self) -> str:
        return f"Estimator(names={self.names}, num_simulations={self.num_simulations})"

    def _without_gaps(self, trials: Tensor) -> Tensor:
        """Drops the trials with a NaN as gaps, unless the simulator can fail, when they count as failures."""
        assert self.reader.conditions is not None
        has_failed = trials[:, self.reader.conditions.shape[1]] == 1
        kept = trials if self.emulator.encoder.structure.can_fail else trials[~has_failed]
        if not len(kept):
            raise ValueError("Every trial of these data has a NaN.")
        return kept

    def _weighted(self, at: Observed) -> Weighted:
        """A weighted sample of the posterior, which starts from the network's draws if there is a network.

        With many trials, the sampler first adapts to a few of them, which costs less.
        """
        generator, start = torch.Generator().manual_seed(0), at
        if len(at.data) > 2 * _ROUGH_TRIALS:
            some = torch.randperm(len(at.data), generator=generator)[:_ROUGH_TRIALS]
            start = Observed(self.emulator, at.data[some], at.map)
        if self.network is None:
            points = self.rows.sample(start.points, generator)
            log_proposal = self.rows.log_prob(points)
        else:
            points = self.network.proposals(at.data, start.points // 4 * 4, generator)[0]
            log_proposal = self.network.log_proposal(at.data, points[None])[0]
        for stage in dict.fromkeys([start, at]):
            log_density = partial(self._log_density, stage)
            found = adapted(log_density, weighed(log_density, points, log_proposal), stage.points, generator)
            if stage is not at and found.size:
                points = (q := found.mixture()).sample(at.points, generator)
                log_proposal = q.log_prob(points)
        return found

    def _log_density(self, at: Observed, unconstrained: Tensor) -> Tensor:
        """The unnormalised log posterior. It is -∞ far from the simulated θ, where emulators invent modes."""
        heights = self.prior.log_prob(unconstrained) + at.log_likelihood(unconstrained)
        return heights.where(self.examples.surround(unconstrained), -math.inf)

    def _error(self, at: Observed, found: Weighted, draws: Tensor) -> Tensor:
        """The `[2p]` error: from the emulator, its bias, the sampler, the stored prior and any trials."""
        variance = (
            at.own_error(draws).square()
            + self.bias.square()
            + found.variance
            + self.prior.error**2 / draws.shape[1]
        )
        if self.reader.conditions is not None:
            wide = self.rows.fixed_draws(512)
            some = Observed(self.emulator, at.data[:: 1 + len(at.data) // (2 * _ROUGH_TRIALS)], at.map)
            power = min(_TRIALS_WORTH, len(at.data)) / len(some.data)
            share = Weighted(wide, power * some.log_likelihood(wide)).size / len(wide)
            variance = variance + _OF_TRIALS * len(at.data) / (self.emulator.size * max(share, 1 / len(wide)))
        return variance.sqrt()

    @torch.no_grad()
    def _evidence(self, at: Observed, found: Weighted) -> dict[str, Any] | None:
        if self.examples.density is None or len(at.data) > 1:
            return None
        generator, q = torch.Generator().manual_seed(0), found.mixture()
        points = q.sample(at.points, generator)
        log_weights = self.prior.log_prob(points) - q.log_prob(points)
        evidence = self.examples.density.log_evidence(at.data[0], at.theta(points), log_weights, generator)
        return evidence and {"value": evidence[0], "error": evidence[1], "summaries": at.data[0]}


def with_conditions(data_sets: Iterable[Any], conditions: Any) -> list[tuple[Any, Any]]:
    """Pairs each data set with its conditions, given as one array for all or a list with one for each."""
    if isinstance(data_sets, Mapping | str) or hasattr(data_sets, "columns"):
        raise TypeError(f"data_sets must be a list of data sets, not a {type(data_sets).__name__}.")
    data_sets = list(data_sets)
    one_each = isinstance(conditions, list) and len(conditions) == len(data_sets)
    one_each = one_each and all(hasattr(each, "shape") for each in conditions)
    return list(zip(data_sets, conditions if one_each else [conditions] * len(data_sets), strict=True))


def _shortfall(grade: str, oddity: str | None) -> str:
    """The warning for an unconverged posterior. `oddity` says how the data differ from the simulations."""
    if oddity is not None:
        return f"These data are unlike the estimator's simulations. {oddity} {promise_sentence(grade)}"
    advice = "Use fit for these data, or amortize with a larger max_simulations."
    return f"The estimator has not converged for these data. {promise_sentence(grade)} {advice}"
