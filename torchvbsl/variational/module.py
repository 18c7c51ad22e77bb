"""The LightningModule under every fit. A training step is one iteration of its process."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from torchvbsl.run.run import Run
from torchvbsl.variational.tags import tags_for


class Process(Protocol):
    """An iterative fit that a Lightning trainer can drive."""

    run: Run
    q: Any
    optimizer: Any

    def iterate(self, backward: Callable[[Tensor], None], step: Callable[[], Any]) -> bool:
        """Takes one iteration, records its figures in the run, and returns whether it was the last."""


class Iterations(LightningModule):
    """Runs one iteration of `process` in each training step, and logs that iteration's figures."""

    def __init__(self, process: Process | None = None) -> None:
        super().__init__()
        self.automatic_optimization = False  # The stopping rule reads `.grad` before the step.
        self.process = process
        self.q = None if process is None else process.q

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        return None if self.process is None else self.process.optimizer

    def train_dataloader(self) -> Any:
        """One dummy batch, so that callbacks which act between epochs see every iteration."""
        return range(1)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        assert self.process is not None
        history = self.process.run.history
        logged = len(history)
        self.trainer.should_stop |= self.process.iterate(self.manual_backward, self._step)
        # Lightning does not count the steps of every optimizer, and an epoch is one step.
        self.trainer.should_stop |= 0 <= self.trainer.max_steps <= self.current_epoch + 1
        if len(history) > logged and not self.trainer.barebones:
            figures = {tag: float(value) for tag, value in history[-1].items() if tag != "iteration"}
            if logged != self.current_epoch:  # An earlier Trainer logged the first steps.
                figures["step"] = logged
            for tag, value in tags_for(self.loggers, figures).items():
                shown = tag in ("lower_bound", "simulations")
                on_host = torch.tensor(float(value), device="cpu")  # Lightning would copy a float to the GPU.
                self.log(tag, on_host, prog_bar=shown, on_step=False, on_epoch=True, batch_size=1)

    def _step(self) -> None:
        """Steps the optimizer, through Lightning's wrapper where the count of steps is needed.

        Lightning counts only the wrapper's steps, but the wrapper passes a closure that some optimizers
        refuse.
        """
        wrapper: Any = self.optimizers()
        is_needed = not self.trainer.barebones or self.trainer.max_steps >= 0
        counted = is_needed and "closure" in inspect.signature(wrapper.optimizer.step).parameters
        (wrapper if counted else wrapper.optimizer).step()
