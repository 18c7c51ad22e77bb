"""One optimisation with one choice of parts: its state, its curves and its result."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchvbsl.devices import possibly, to_host
from torchvbsl.families import Family
from torchvbsl.gradients import GradientEstimator
from torchvbsl.likelihoods import Likelihood
from torchvbsl.posterior.approximations import within_prior
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import BudgetExhausted
from torchvbsl.run.run import INTERRUPTED, Run
from torchvbsl.stateful import Stateful
from torchvbsl.variational.assembly import Parts
from torchvbsl.variational.marginals import Marginals
from torchvbsl.variational.method import Estimate
from torchvbsl.variational.shape_record import ShapeRecord
from torchvbsl.variational.stopping import AveragedSteps, StoppingRule
from torchvbsl.variational.trainer import STOPPED, train


class Stage(Stateful):
    """Resumes from the run's checkpoint if that holds a stage of this `name`. With none, it is not saved."""

    saved = (
        "q",
        "likelihood",
        "gradient",
        "optimizer",
        "scheduler",
        "stopping",
        "iteration",
        "impossible",
        "shape",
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
        self.details: dict[str, Any] = {}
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

    def iterate(self, backward: Callable[[Tensor], None], step: Callable[[], Any]) -> bool:
        """family → likelihood → gradient estimator → optimizer → family. Returns whether it has finished."""
        run, spent = self.run, self.run.budget.spent
        run.budget.require()
        free = self.gradient.draw(self.q, self.draws, run.generator())
        log_joint = self.prior.log_prob(free) + self.likelihood(free, self.q)
        loss = self.gradient.loss(self.q, free, _floored(log_joint))
        self.optimizer.zero_grad()
        bound = -math.inf
        free, log_joint, loss_value = to_host(free, log_joint, loss)
        if log_joint.isfinite().any():
            backward(loss)
            bound = -float(loss_value)
            self.stopping.observe(self.q, bound)
            if self.trainer.gradient_clip_val is not None:
                torch.nn.utils.clip_grad_norm_(self.q.parameters(), self.trainer.gradient_clip_val)
        step()  # with no gradient it moves nothing, but Lightning counts it
        if self.scheduler is not None and bound > -math.inf:
            self.scheduler.step()
        self._note_iteration(bound, free, log_joint)
        # Steps that simulated nothing cost nothing to take again.
        if self.resumable and (run.budget.spent > spent or self.finished):
            run.checkpoint.save()
        return self.finished

    def _note_iteration(self, bound: float, free: Tensor, log_joint: Tensor) -> None:
        self.iteration += 1
        if isinstance(self.stopping, AveragedSteps) and self.stopping.records:
            self.shape.add(free, log_joint, len(self.stopping.records["bound"]))
        impossible = 1 - float(log_joint.isfinite().double().mean())
        self.impossible += max(0.2, 1 / self.iteration) * (impossible - self.impossible)
        draws = self._marginals.draws(self.q)
        self.run.record(
            {
                "lower_bound": bound,
                "step_size": self._step_size(),
                "rejected_steps": getattr(self.optimizer, "rejected_steps", 0),
                **self.likelihood.figures(),
                **self._marginals.figures(draws),
            },
            lambda: draws,
        )

    def fit(self) -> Estimate:
        return self.estimate(self._train())

    def estimate(self, unfinished: str | None) -> Estimate:
        final = copy.deepcopy(self.q)  # a checkpoint must keep the iterate, so that a resume is exact
        bound, mc_error = self.stopping.conclude(final)
        concerns = self.likelihood.concerns()
        if self.resumable and self.impossible > 0.02:
            concerns.append(
                f"At {self.impossible:.0%} of the final draws the likelihood was estimated as zero, so the "
                "posterior is approximate. If a region is impossible, leave it out of the prior."
            )
        if not self.stopping.converged and unfinished is None:
            unfinished = f"The limit of {self.iteration} iterations was reached"
        with torch.no_grad():
            approximation = within_prior(final(), self.prior)
            if (
                self.resumable
                and mc_error is not None
                and (sentence := self.shape.warning(final(), self.prior.map))
            ):
                concerns.append(sentence)
        details: dict[str, Any] = {"lower_bound": bound, "iterations": self.iteration, "draws": self.draws}
        return Estimate(
            approximation,
            converged=unfinished is None,
            unfinished=unfinished,
            mc_error=mc_error,
            predictive=self.likelihood.predictive,
            residuals=self.likelihood.residuals,
            observed_residual=self.likelihood.observed_residual,
            concerns=concerns,
            details=details | self.likelihood.details() | self.details,
        )

    def _train(self) -> str | None:
        """Why training was cut short, if it was."""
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

    def _step_size(self) -> float:
        """A stock optimizer has no one rate. For Adadelta it is the mean of its rates; else its `lr`."""
        if hasattr(self.optimizer, "step_size"):
            return float(self.optimizer.step_size)
        group = self.optimizer.param_groups[0]
        states = [state for state in self.optimizer.state.values() if "acc_delta" in state]
        if not states:
            return float(group.get("lr", 0.0))
        moved, seen = (torch.cat([s[key].flatten() for s in states]) for key in ("acc_delta", "square_avg"))
        rates = ((moved + group["eps"]) / (seen + group["eps"])).sqrt().where(seen > 0, math.nan)
        return group["lr"] * float(rates.nanmean())


def _floored(log_joint: Tensor) -> Tensor:
    """A zero likelihood counts as the batch's worst value, less a margin, which steers `q` away from it."""
    finite = log_joint.isfinite()
    if not possibly(~finite):
        return log_joint
    return log_joint.where(finite, (log_joint.where(finite, math.inf).min() - 1.0).nan_to_num(posinf=0.0))
