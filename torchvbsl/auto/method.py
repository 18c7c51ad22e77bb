"""The default method: its settings, and the steps from a problem to an estimate.

The method simulates one data set at each of many θ, and fits an *emulator* `p̂(s | θ)` of the summaries'
density to these *rows* `(θ, s)`. Its target is the emulated posterior

    p̂(θ | s_obs) ∝ p(θ) p̂(s_obs | θ).

It follows sequential neural likelihood (Papamakarios, Sterratt and Murray 2019), with a choice of emulators.
A Gaussian emulator gives a synthetic likelihood (Wood 2010) whose moments are regressions on θ. `loop.py`
chooses the rows and the emulator, and `family.py` fits a density to the result. The page
`docs/default-method.md` has the whole account.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

from torch import nn

from torchvbsl.arguments import check_choice, check_count, check_positive
from torchvbsl.auto.batch_source import Schedule
from torchvbsl.auto.design import DEFAULT_TOLERANCE
from torchvbsl.auto.evidence import estimate_evidence
from torchvbsl.auto.family import fit_family
from torchvbsl.auto.findings import with_findings, without_a_family
from torchvbsl.auto.loop import Loop
from torchvbsl.auto.selection import MOST_FOR_A_COVARIANCE, Candidates
from torchvbsl.auto.waves import FEW_ROWS
from torchvbsl.emulators import EMULATORS, EmulatorSettings, Polynomial
from torchvbsl.emulators.structures import TrialDensity
from torchvbsl.likelihoods import Pooled
from torchvbsl.method import Estimate, Method
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.run import INTERRUPTED, Run
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.choices import MixtureSettings, TrustRegionSettings
from torchvbsl.variational.trainer import STOPPED, run_rounds
from torchvbsl.variational.vbil import VBIL
from torchvbsl.variational.vbsl import VBSL

_MOST_COMPONENTS = 48
_MOST_ROUNDS = 10_000
_ROWS_A_SUMMARY = 3
"""A Gaussian process is the first emulator only if the budget allows this many rows for each summary."""
_MIXTURE_STEP = 0.1
"""The largest KL divergence of one step of the final mixture, in nats. It starts near its optimum."""


@dataclass
class Auto(Method):
    """The default method: it fits an emulator of the likelihood to few simulations, and needs no tuning."""

    tolerance: float = DEFAULT_TOLERANCE
    """The Monte Carlo error of each mean, in posterior sds, at which the fit stops."""
    emulator: Any = None
    """A name from `parts.EMULATORS`, or an `EmulatorSettings`. With None, held-out simulations choose."""
    learn_summaries: bool | None = None
    """Whether networks learn summaries from the data. With None, held-out simulations decide."""
    rounds: int | None = None
    """The most batches after the pilot. A low limit suits slow queues, and costs more simulations."""
    embedding: Any = None
    """An `nn.Module` from float32 `[B, *shape]` data sets to `[B, F]` features. A copy of it is trained."""
    batch_size: int | None = None
    """Each batch after the pilot is a multiple of this, made in this many calls. Set it to `workers`."""

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance)
        check_count("rounds", self.rounds)
        check_count("batch_size", self.batch_size)
        if not isinstance(self.learn_summaries, bool | None):
            raise TypeError(f"learn_summaries must be True, False or None, not {self.learn_summaries!r}.")
        if self.embedding is not None and not isinstance(self.embedding, nn.Module):
            raise TypeError(f"embedding must be a torch.nn.Module, not {type(self.embedding).__name__}.")
        chosen = self.chosen_emulator()
        if self.embedding is not None and self.learn_summaries is False:
            raise ValueError(
                "An embedding learns summaries. Leave out the embedding, or learn_summaries=False."
            )
        if chosen is not None and chosen.takes_any_length and self._learns:
            raise ValueError(
                f"{type(chosen).__name__} reads the data themselves, so it takes no learned summaries."
            )

    @property
    def _learns(self) -> bool:
        return bool(self.learn_summaries) or self.embedding is not None

    def complete(self, parts: Parts) -> Parts:
        direct = parts.likelihood is not None and not parts.likelihood.pooled
        if direct and (self.emulator is not None or self._learns or self.rounds or self.batch_size):
            raise ValueError(
                f"likelihood={parts.names()['likelihood']} simulates at every draw, so it uses no "
                "emulator, learned summaries, rounds or batches. Leave the likelihood out, or those settings."
            )
        # The log of an unbiased estimate is biased by half its variance, which only VBIL holds constant.
        if direct and parts.likelihood.pseudo_marginal:
            return VBIL().complete(parts)
        if not direct and parts.family is None and parts.gradient is None and parts.optimizer is None:
            parts = parts.with_defaults(family=MixtureSettings(_MOST_COMPONENTS))
        if not direct and parts.most_components is not None:
            parts = parts.with_defaults(gradient="importance", optimizer=TrustRegionSettings(_MIXTURE_STEP))
        parts = parts.with_defaults(likelihood="pooled", gradient="least_squares", optimizer="trust_region")
        # Only the natural-gradient optimizers can keep the natural family valid.
        natural = parts.names()["optimizer"] in ("trust_region", "adaptive_natural", "natural")
        return parts.with_defaults(family="natural" if natural else "cholesky")

    def takes_trials(self, parts: Parts) -> bool:
        return "likelihood" in parts.defaulted and self.emulator in (None, "neural") and not self._learns

    def takes_whole_numbers(self, parts: Parts) -> bool:
        return parts.likelihood.pooled

    def most_screened(self, parts: Parts) -> float:
        if "likelihood" not in parts.defaulted or self.learn_summaries is False:
            return super().most_screened(parts)
        return MOST_FOR_A_COVARIANCE if self.embedding is None else 1

    def when_pooled(self) -> tuple[float, int | None]:
        return self.tolerance, None

    def run(self, problem: Problem, parts: Parts, run: Run) -> Estimate | Pooled:
        if parts.likelihood.pseudo_marginal:
            return VBIL(tolerance=self.tolerance).run(problem, parts, run)
        if not parts.likelihood.pooled:
            direct = VBSL(tolerance=self.tolerance)
            return direct.complete_fit(problem, parts, direct.start(problem, parts, run, "auto"))
        return self.emulate(problem, parts, run)

    def emulate(self, problem: Problem, parts: Parts, run: Run, iterations: int | None = None) -> Estimate:
        """Runs the loop and then fits the family, in `iterations` steps if that is given."""
        chosen, learn = self.chosen_emulator(), self.learn_summaries
        if "likelihood" not in parts.defaulted and chosen is None:
            chosen, learn = Polynomial(), bool(learn)
        candidates = _candidates(problem, run, chosen, learn, self.embedding)
        widening = getattr(parts.likelihood, "widening", Pooled.widening)
        loop = Loop(
            problem, run, candidates, self.tolerance, widening, Schedule(self.rounds, self.batch_size)
        )
        estimate = evidence = None
        try:
            run_rounds(loop, _MOST_ROUNDS, problem.prior.device, parts.trainer)
            now, converged, unfinished = loop.latest, loop.converged, loop.limit if loop.finished else STOPPED
            if now is not None and now.sampled.arrived and loop.finished:
                estimate = fit_family(
                    now.sampled, loop.figures, problem, parts, run, self.tolerance, iterations
                )
                if now.error is not None:
                    source = problem.source
                    summaries = source.observed if source.trials is None else source.trials.values
                    evidence = estimate_evidence(now.sampled, now.rows, problem.prior, summaries)
        except (BudgetExhausted, KeyboardInterrupt) as stop:
            converged, unfinished = False, str(stop) or INTERRUPTED
        estimate = estimate or without_a_family(loop, problem)
        estimate = dataclasses.replace(
            estimate,
            converged=estimate.converged and converged,
            unfinished=unfinished or estimate.unfinished,
            evidence=evidence,
        )
        return with_findings(estimate, loop, problem, chosen)

    def chosen_emulator(self) -> EmulatorSettings | None:
        chosen = self.emulator
        if isinstance(chosen, str):
            check_choice("emulator", chosen, EMULATORS)
            chosen = EMULATORS[chosen]
        if isinstance(chosen, type) and issubclass(chosen, EmulatorSettings):
            chosen = chosen()
        if not isinstance(chosen, EmulatorSettings | None):
            raise TypeError(
                f"emulator must be a name ({', '.join(EMULATORS)}) or an EmulatorSettings, not {chosen!r}."
            )
        return chosen


def _candidates(
    problem: Problem,
    run: Run,
    chosen: EmulatorSettings | None,
    learn: bool | None,
    embedding: nn.Module | None,
) -> Candidates:
    """The emulators that may compete, given the user's settings, the kind of data and the budget."""
    trials, mapping = problem.source.trials, problem.prior.map
    if trials is None:
        candidates = Candidates.of(chosen, learn, embedding, problem.summary_count, problem.source.places)
        rows = _rows_in_reach(problem, run)
        if chosen is None and not learn and embedding is None:
            if (
                problem.source.noise is not None
                or _ROWS_A_SUMMARY * problem.summary_count <= rows <= FEW_ROWS
            ):
                candidates = candidates.led_by_a_process()
            elif rows <= FEW_ROWS and problem.summary_count <= MOST_FOR_A_COVARIANCE:
                candidates = candidates.joined_by_a_process()
        elif chosen is not None and chosen.designs and not learn and embedding is None:
            candidates = Candidates(chosen=chosen)
    else:
        candidates = Candidates(neural=TrialDensity(trials))
    layers = (
        None if embedding is None else [list(weights.shape) for weights in embedding.state_dict().values()]
    )
    run.checkpoint.identify({"the emulator": chosen and type(chosen).__name__, "the embedding": layers})
    return candidates if mapping.whole is None else candidates.on_grid(mapping.centred)


def _rows_in_reach(problem: Problem, run: Run) -> float:
    """The most rows that the fit can have: the budget's and those stored by earlier fits."""
    stored = 0 if problem.source.reuse is None else len(problem.source.reuse.unconstrained)
    return stored + run.budget.spent + run.budget.remaining
