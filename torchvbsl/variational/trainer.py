"""Runs a fit under a Lightning trainer that prints nothing and leaves the Python process as it was."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

import torch

from torchvbsl.arguments import check_count, check_positive
from torchvbsl.optim import RejectedStepWarning
from torchvbsl.variational.tags import tags_for

if TYPE_CHECKING:
    from torchvbsl.variational.module import Process  # Lightning takes seconds to import.

STOPPED = "A callback's signal to stop came"


@dataclass
class TrainerSettings:
    """The options of Lightning's Trainer that a fit accepts."""

    max_steps: int = 3000
    """The most iterations in a stage. A stage that has not converged by then ends with a warning."""
    devices: int = 1
    gradient_clip_val: float | None = None
    """A bound on the norm of the ordinary gradient."""
    logger: Any = None
    callbacks: Any = None
    profiler: Any = None
    """`logger`, `callbacks` and `profiler` are as for Lightning's Trainer. An epoch is one iteration."""

    @property
    def has_hooks(self) -> bool:
        return bool(self.callbacks or self.profiler)

    @property
    def has_extras(self) -> bool:
        return bool(self.logger or self.has_hooks)

    def __post_init__(self) -> None:
        check_count("trainer.max_steps", self.max_steps)
        check_positive("trainer.gradient_clip_val", self.gradient_clip_val)
        if self.devices != 1:
            raise ValueError(
                f"trainer.devices={self.devices} would repeat the same fit on each device. The simulations "
                "are the cost, so spread those with `workers` and leave the trainer on one device."
            )


def train(process: "Process", steps: int, device: torch.device, settings: TrainerSettings) -> None:
    """Takes up to `steps` training steps. Ctrl-C raises `KeyboardInterrupt`."""
    with _undisturbed(device, shows_profile=settings.profiler is not None), _as_the_only_process():
        from lightning.pytorch import Trainer  # Lightning takes seconds to import.
        from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment

        from torchvbsl.variational.module import Iterations

        module = Iterations(process)
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.type == "cpu" else [device.index or 0],
            plugins=[LightningEnvironment()],  # Otherwise Lightning takes a SLURM job's tasks for its own.
            **(
                _with_extras(settings, steps, process)
                if settings.has_extras
                else {"max_epochs": 1, "barebones": True, "callbacks": [_sigterm_as_it_is()]}
            ),
        )
        try:
            # If Lightning detected SLURM, it would resume from any `hpc_ckpt` file.
            with patch.object(SLURMEnvironment, "detect", lambda: False):
                trainer.fit(module, None if settings.has_extras else range(steps))
        except (SystemExit, NameError) as stop:
            # On Ctrl-C, Lightning before 2.5.3 calls `exit`, which a notebook lacks.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        finally:
            module.to(device)  # Lightning's teardown moves the module to the CPU.


def run_rounds(loop: Any, most: int, device: torch.device, settings: TrainerSettings) -> None:
    """Runs a loop that takes no gradient steps, under a Trainer only if the settings need one."""
    if settings.has_extras:
        train(loop, most, device, settings)
    else:
        while not loop.iterate():
            pass


def complete_logs(
    settings: TrainerSettings, hyperparameters: dict[str, Any], rows: list[dict[str, float]]
) -> None:
    """Logs the hyperparameters and finalises each logger. `rows` is any history that no Trainer logged."""
    for logger in _listed(settings.logger):
        with _as_the_only_process():
            for row in rows:
                logger.log_metrics(
                    tags_for([logger], {tag: v for tag, v in row.items() if tag != "iteration"}),
                    int(row["iteration"]),
                )
            logger.log_hyperparams(hyperparameters)
            logger.finalize("success")


def _as_the_only_process() -> AbstractContextManager[Any]:
    """A context in which loggers write. Lightning silences them in all tasks of a SLURM job but the first."""
    from lightning.pytorch.utilities import rank_zero_only

    return patch.object(rank_zero_only, "rank", 0)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] if given else []


def _with_extras(settings: TrainerSettings, steps: int, process: "Process") -> dict[str, Any]:
    """The Trainer's arguments for a fit with a logger, callbacks or a profiler."""
    from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar

    callbacks = _listed(settings.callbacks)
    optional = {"checkpointing": Checkpoint, "progress_bar": ProgressBar, "model_summary": ModelSummary}
    return {
        "max_epochs": steps,
        "logger": _listed(settings.logger) or False,
        "callbacks": [*callbacks, _sigterm_as_it_is()],
        "profiler": settings.profiler,
        "default_root_dir": process.run.directory,
        **{f"enable_{name}": any(isinstance(c, kind) for c in callbacks) for name, kind in optional.items()},
    }


def _sigterm_as_it_is() -> Any:
    """A callback that undoes Lightning's handler, which turns SIGTERM into a silent exit with status 0."""
    from lightning.pytorch.callbacks import LambdaCallback

    handler = signal.getsignal(signal.SIGTERM)
    return LambdaCallback(on_train_start=lambda *_: _restore(signal.SIGTERM, handler))


def _restore(number: signal.Signals, handler: Any) -> None:
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(number, handler)


@contextmanager
def _undisturbed(device: torch.device, shows_profile: bool) -> Iterator[None]:
    """Silences Lightning, and restores what it changes in the process."""
    import lightning.pytorch  # noqa: F401  (the import sets the levels that are restored below)

    names = [
        f"lightning.{part}{tail}" for part in ("pytorch", "fabric") for tail in ("", ".utilities.rank_zero")
    ]
    levels = {name: logging.getLogger(name).level for name in names}
    on_interrupt = signal.getsignal(signal.SIGINT)
    benchmark = torch.backends.cudnn.benchmark
    try:
        for name in names:
            quiet = name.endswith("rank_zero") or not shows_profile
            logging.getLogger(name).setLevel(logging.ERROR if quiet else levels[name])
        with warnings.catch_warnings(), torch.cuda.device(device if device.type == "cuda" else -1):
            warnings.filterwarnings("ignore", module=r"lightning\.")
            warnings.filterwarnings("ignore", message=r"GPU available but not used")
            warnings.simplefilter("ignore", RejectedStepWarning)  # counted in the curves instead
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        torch.backends.cudnn.benchmark = benchmark
        _restore(signal.SIGINT, on_interrupt)  # Lightning ignores Ctrl-C after the first
