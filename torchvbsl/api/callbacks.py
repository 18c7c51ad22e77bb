"""Lightning callbacks for the optimizers."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer


class StepSizeMonitor(Callback):
    """Logs each optimizer's `step_size` as `step_size-NAME`, since `LearningRateMonitor` sees only `lr`."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        names = [type(optimizer).__name__ for optimizer in trainer.optimizers]
        for index, (name, optimizer) in enumerate(zip(names, trainer.optimizers, strict=True)):
            if hasattr(optimizer, "step_size"):
                pl_module.log(
                    f"step_size-{name}" + f"-{index}" * (names.count(name) > 1), optimizer.step_size
                )
