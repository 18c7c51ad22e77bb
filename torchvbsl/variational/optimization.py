"""Algorithm 1 with one choice of parts, run to its end: the state, the curves and the result."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchvbsl.families import Family
from torchvbsl.gradients import GradientEstimator
from torchvbsl.likelihoods import Likelihood
from torchvbsl.method import Estimate
from torchvbsl.posterior.approximations import within_prior
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.grades import PROMISES, about, verdict_figures
from torchvbsl.run.run import INTERRUPTED, Run
from torchvbsl.storage.stateful import Stateful
from torchvbsl.variational import algorithm_1
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.marginals import Marginals
from torchvbsl.variational.shape_record import ShapeRecord
from torchvbsl.variational.stopping import StoppingRule
from torchvbsl.variational.trainer import STOPPED, train


class Optimization(Stateful):
    """One variational fit: its parts, its iterations and the estimate that they give.

    The fit is saved in the run's checkpoint under `name`, and resumes from any state already there. A fit
    whose `name` is None is not saved.
    """

    saved = (
        *("q", "likelihood", "gradient", "optimizer", "scheduler"),
        *("stopping", "iteration", "impossible", "shape"),
    )

    def __init__(
        self,
        name: str | None,
        problem: Problem,
        parts: Parts,
        run: Run,
        *,
        q: Family,
        likelihood: Likelihood,
        gradient: GradientEstimator,
        stopping: StoppingRule,
        draws: int,
        iterations: int | None = None,
    ) -> None:
        self.prior, self.run, self.trainer = problem.prior, run, parts.trainer
        self.q, self.likelihood, self.gradient, self.stopping = q, likelihood, gradient, stopping
        self.optimizer, self.scheduler = parts.build_optimizer(q, problem.summary_count)
        self.draws, self.iterations = draws, iterations
        self.iteration = 0
        self.impossible = 0.0
        """The running share of draws whose likelihood was estimated as zero."""
        self.shape = ShapeRecord()
        self._marginals = Marginals(problem.prior.map)
        self.resumable = name is not None
        if name is not None:
            run.checkpoint.track(name, self)

    @property
    def finished(self) -> bool:
        if self.iterations is not None:
            return self.iteration >= self.iterations
        return self.stopping.converged

    def fit(self) -> Estimate:
        return self.estimate(self._train())

    def iterate(self, backward: Callable[[Tensor], None], step: Callable[[], Any]) -> bool:
        """Takes one iteration, through Lightning's `backward` and `step`. Returns whether it was the last."""
        run, spent = self.run, self.run.budget.spent
        run.budget.require()
        update = partial(self._update, backward, step)
        self._record(
            algorithm_1.iterate(
                self.q,
                self.prior.log_prob,
                self.likelihood,
                self.gradient,
                self.draws,
                run.generator(),
                update,
            )
        )
        # An iteration that simulated nothing is cheap to repeat, so it needs no checkpoint.
        if self.resumable and (run.budget.spent > spent or self.finished):
            run.checkpoint.save()
        return self.finished

    def estimate(self, unfinished: str | None) -> Estimate:
        """The result so far. `unfinished` says why training was cut short, if it was."""
        final = copy.deepcopy(self.q)  # `conclude` overwrites its family, but a resume needs the iterate.
        elbo, error, steps_needed = self.stopping.conclude(final)
        concerns, doubts, remedy = self.likelihood.concerns(), self.stopping.concerns(), None
        if self.resumable and self.impossible > 0.02:
            concerns.append(
                f"At {self.impossible:.0%} of the final draws the likelihood was estimated as zero, so the "
                "posterior is approximate. If a region is impossible, leave it out of the prior."
            )
        if not self.stopping.converged and unfinished is None:
            unfinished, remedy = (
                f"The limit of {self.iteration} iterations was reached",
                "Allow more of them.",
            )
        with torch.no_grad():
            approximation = within_prior(final(), self.prior)
            if self.resumable and error is not None:
                doubts += filter(None, [self.shape.warning(final, self.prior.map)])
                missed = self.shape.missed_spread(final)
                if missed is not None and missed.max() > math.log(PROMISES["converged"].width):
                    error = error.hypot(torch.cat([0 * missed, missed]))
                    doubts.append(
                        "The family leaves out correlations, so its sds are too small, by a factor of up to "
                        f"{float(missed.max().exp()):.1f}. Use family='cholesky'."
                    )
        details: dict[str, Any] = {"lower_bound": elbo, "iterations": self.iteration, "draws": self.draws}
        estimate = Estimate(
            approximation,
            converged=unfinished is None,
            unfinished=unfinished,
            remedy=remedy,
            predictive=self.likelihood.predictive,
            residuals=self.likelihood.residuals,
            observed_residual=self.likelihood.observed_residual,
            concerns=concerns,
            details=details | self.likelihood.details() | self.stopping.details(final),
            obstacle="The iterates have not yet settled." if error is None else None,
            simulations_needed=self._simulations_for(steps_needed),
        ).with_error(error)
        for sentence in doubts:
            estimate = estimate.doubted(sentence, "rough")
        return estimate

    def _simulations_for(self, steps: float | None) -> int | None:
        """The simulations that `steps` more iterations would need, at the mean cost of those so far."""
        if steps is None or not self.resumable:
            return None
        return about(steps * self.run.budget.spent / max(self.iteration, 1))

    def _verdict_figures(self) -> dict[str, float]:
        """The grade and errors so far. A fit to an emulator has none: the emulator's rounds log theirs."""
        if not self.resumable or self.stopping.tolerance is None:
            return {}
        _, error, steps = self.stopping.so_far() or (None, None, None)
        return verdict_figures(error, self.stopping.tolerance, needed=self._simulations_for(steps))

    def _update(
        self, backward: Callable[[Tensor], None], step: Callable[[], Any], loss: Tensor | None, elbo: float
    ) -> None:
        self.optimizer.zero_grad()
        if loss is not None:
            backward(loss)
            self.stopping.observe(self.q, elbo)
            if self.trainer.gradient_clip_val is not None:
                torch.nn.utils.clip_grad_norm_(self.q.parameters(), self.trainer.gradient_clip_val)
        step()  # Without a gradient the step moves nothing, but Lightning counts it.
        if self.scheduler is not None and loss is not None:
            self.scheduler.step()

    def _record(self, seen: algorithm_1.Iteration) -> None:
        self.iteration += 1
        if self.stopping.settled_steps:
            self.shape.add(seen.unconstrained, seen.log_joint, self.stopping.settled_steps)
        impossible = 1 - float(seen.log_joint.isfinite().double().mean())
        self.impossible += max(0.2, 1 / self.iteration) * (impossible - self.impossible)
        draws = self._marginals.draws(self.q)
        self.run.record(
            {
                "lower_bound": seen.elbo,
                "step_size": _step_size(self.optimizer),
                "rejected_steps": getattr(self.optimizer, "rejected_steps", 0),
                **self.likelihood.figures(),
                **self._verdict_figures(),
                **self._marginals.figures(draws),
            },
            lambda: draws,
        )

    def _train(self) -> str | None:
        """Runs the remaining iterations. Returns why training was cut short, or None if it was not."""
        steps = (self.iterations or self.trainer.max_steps) - self.iteration
        if self.finished or steps <= 0:
            return None
        try:
            last = self.iteration + steps
            train(self, steps, self.prior.device, self.trainer)
        except BudgetExhausted as limit:
            return str(limit)
        except KeyboardInterrupt:
            return INTERRUPTED
        return None if self.finished or self.iteration == last else STOPPED


def _step_size(optimizer: torch.optim.Optimizer) -> float:
    """The latest rate: the optimizer's `step_size`, the mean of Adadelta's rates, or else its `lr`."""
    if hasattr(optimizer, "step_size"):
        return float(optimizer.step_size)
    group = optimizer.param_groups[0]
    states = [state for state in optimizer.state.values() if "acc_delta" in state]
    if not states:
        return float(group.get("lr", 0.0))
    moved, seen = (torch.cat([s[key].flatten() for s in states]) for key in ("acc_delta", "square_avg"))
    rates = ((moved + group["eps"]) / (seen + group["eps"])).sqrt().where(seen > 0, math.nan)
    return group["lr"] * float(rates.nanmean())
