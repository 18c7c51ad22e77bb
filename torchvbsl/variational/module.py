"""The one LightningModule. Every variational method is a choice of its parts."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchvbsl.variational.stage import Stage


class VariationalBayes(LightningModule):
    """family → likelihood → gradient estimator → optimizer → family."""

    def __init__(self, stage: Stage, gradient_clip_val: float | None = None) -> None:
        super().__init__()
        self.automatic_optimization = False  # the stopping rule reads `.grad` before the step
        self.q = stage.q
        self.stage = stage
        self.gradient_clip_val = gradient_clip_val

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.stage.optimizer

    def training_step(self, batch: Any, batch_idx: int) -> None:
        stage, run = self.stage, self.stage.run
        run.budget.require()
        spent = run.budget.spent
        free = stage.gradient.draw(self.q, stage.draws, run.generator())
        log_joint = stage.prior.log_prob(free) + stage.likelihood(free, self.q)
        impossible = ~log_joint.isfinite()
        loss = stage.gradient.loss(self.q, free, _floored(log_joint))
        stage.optimizer.zero_grad()
        self.manual_backward(loss)
        bound = -float(loss.detach()) if not impossible.all() else -math.inf
        if not impossible.all():
            stage.stopping.observe(self.q, bound)
            self._step()
        stage.note_iteration(bound, free, log_joint)
        # Steps that simulated nothing cost nothing to take again.
        if stage.resumable and (run.budget.spent > spent or stage.finished):
            run.checkpoint.save()
        self.trainer.should_stop = stage.finished

    def _step(self) -> None:
        if self.gradient_clip_val is not None:
            torch.nn.utils.clip_grad_norm_(self.q.parameters(), self.gradient_clip_val)
        self.stage.optimizer.step()
        if self.stage.scheduler is not None:
            self.stage.scheduler.step()


def _floored(log_joint: Tensor) -> Tensor:
    """A zero likelihood counts as the batch's worst value, less a margin, which steers `q` away from it."""
    finite = log_joint.isfinite()
    if finite.all():
        return log_joint
    if not finite.any():
        return torch.zeros_like(log_joint)
    return log_joint.where(finite, log_joint[finite].min() - 1.0)
