"""Variational Bayes as an ordinary LightningModule, for a Trainer of the user's own."""

import copy
import dataclasses
import inspect
import warnings
from contextlib import ExitStack
from typing import Any

import torch

from torchvbsl.api.fit_arguments import FitArguments
from torchvbsl.api.fitting import fit
from torchvbsl.api.preparation import Preparation, reuses_simulations
from torchvbsl.parts import METHODS
from torchvbsl.posterior import Posterior
from torchvbsl.problem.problem import Problem
from torchvbsl.run.budget import Budget, BudgetExhausted
from torchvbsl.run.run import InferenceWarning, Run
from torchvbsl.simulation.seeds import globals_preserved
from torchvbsl.variational.assembly import TABLES
from torchvbsl.variational.module import Iterations
from torchvbsl.variational.optimization import Optimization
from torchvbsl.variational.vbsl import VBSL

_THE_TRAINERS = {"run_dir", "resume", "progress", "trainer", "hyperparameters"}
_KEY = "torchvbsl"


class VariationalBayes(Iterations):
    """VBSL or VBIL. It takes the arguments of `fit`, except those for the run's folder, display and Trainer.

    A step is one iteration, and so is an epoch. The module logs the same tags as `fit`, and stops the
    Trainer when the fit has converged or the budget ends. To load a checkpoint, pass the model again:
    `VariationalBayes.load_from_checkpoint(path, simulator=..., prior=..., observed=...)`.
    """

    def __init__(self, simulator: Any, prior: Any, observed: Any, **arguments: Any) -> None:
        super().__init__()
        arguments = {"simulator": simulator, "prior": prior, "observed": observed} | _nested(arguments)
        for name in arguments.keys() - (inspect.signature(fit).parameters.keys() - _THE_TRAINERS):
            raise TypeError(f"VariationalBayes takes no argument {name!r}.")
        self._preparation = ready = Preparation(FitArguments(**arguments))
        if not isinstance(ready.method, VBSL) or reuses_simulations(arguments):
            raise ValueError(
                "VariationalBayes runs vbsl or vbil with a direct likelihood. For any other, pass your "
                "logger and callbacks to fit(..., trainer=TrainerSettings(...))."
            )
        self._method, self._seed = ready.method, arguments.get("seed")
        self.q = ready.parts.build_family(ready.start)
        self._parts = dataclasses.replace(ready.parts, family=self.q)
        plain = {
            key: value for key, value in arguments.items() if isinstance(value, bool | int | float | str)
        }
        self.save_hyperparameters(
            plain | {key: value for key, value in ready.settings.items() if value is not None}
        )
        self._open: ExitStack | None = None
        self._started: tuple[Problem, Optimization] | None = None
        self._restored: dict[str, Any] | None = None
        self._ending: str | None = None

    def posterior(self) -> Posterior:
        """The posterior after the iterations so far, with its grade and warnings."""
        is_idle = self._open is None
        problem, optimization = self._started or self._start()
        with globals_preserved(problem.prior.device):
            estimate = self._method.finish(
                problem, self._parts, optimization, optimization.estimate(self._ending)
            )
            posterior = self._preparation.posterior(estimate, problem, optimization.run)
        if is_idle:
            self._close()
        for sentence in posterior.warnings:
            warnings.warn(sentence, InferenceWarning, stacklevel=2)
        return posterior

    def setup(self, stage: str) -> None:
        trainer, device = self.trainer, self._preparation.prior.device
        if trainer.world_size > 1 or trainer.precision not in ("32-true", "64-true"):
            raise ValueError("Use one device at full precision, and spread the simulations with `workers`.")
        if trainer.strategy.root_device.type != device.type:
            raise ValueError(
                f"The Trainer is on {trainer.strategy.root_device.type} and the model on {device.type}. "
                f"Pass accelerator={device.type!r} to the Trainer, or its device to VariationalBayes."
            )

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._start()[1].optimizer

    def training_step(self, batch: Any, batch_idx: int) -> None:
        try:
            with globals_preserved(self._preparation.prior.device):
                super().training_step(batch, batch_idx)
        except BudgetExhausted as limit:
            self._ending, self.trainer.should_stop = str(limit), True

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = self._snapshot()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _KEY not in checkpoint:
            raise ValueError(
                "This checkpoint is not from VariationalBayes. One that a callback saved during `fit` holds "
                "the family's weights alone. To go on with such a fit, give `fit` a run_dir and resume=True."
            )
        self._close()
        self._started, self._restored = None, checkpoint[_KEY]

    def teardown(self, stage: str) -> None:
        self._close()
        self.to(self._preparation.prior.device)  # Lightning has moved the module to the CPU.

    def _start(self) -> tuple[Problem, Optimization]:
        """Starts the workers and the optimization, from the current or the loaded state if there is one."""
        ready, restored = self._preparation, copy.deepcopy(self._snapshot())
        self._close()
        budget = Budget(ready.budget.max_simulations, ready.budget.max_time)
        run = Run(self._seed, budget, device=ready.prior.device, restored=restored, curves=ready.curves)
        with ExitStack() as stack, globals_preserved(ready.prior.device):
            run.checkpoint.identify({"seed": str(run.seed)})
            problem, cut_short = ready.open(run, stack)
            if cut_short is not None:
                raise ValueError(f"{cut_short.unfinished} during the first simulations. Allow more.")
            self.process = optimization = self._method.start(problem, self._parts, run)
            self._started, self._ending, self._open = (problem, optimization), None, stack.pop_all()
        return self._started

    def _snapshot(self) -> dict[str, Any] | None:
        return self._restored if self._started is None else self._started[1].run.checkpoint.snapshot()

    def _close(self) -> None:
        if self._open is not None:
            self._open.close()
        self._open = None


def _nested(arguments: dict[str, Any]) -> dict[str, Any]:
    """Rebuilds settings objects from saved hyperparameters such as `method="vbsl"` and `method.draws=50`."""
    tables: dict[str, Any] = {"method": METHODS, **TABLES}
    plain = {"method": "vbsl"} | {key: value for key, value in arguments.items() if "." not in key}
    for group, table in tables.items():
        keys = {key.partition(".")[2]: v for key, v in arguments.items() if key.startswith(f"{group}.")}
        if keys and isinstance(plain.get(group), str) and plain[group] in table:
            plain[group] = table[plain[group]](**keys)
    return plain
