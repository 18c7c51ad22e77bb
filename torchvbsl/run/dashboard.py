"""A run's curves, histograms and text, written as TensorBoard events."""

import io
import textwrap
from pathlib import Path
from typing import Any

from torch import Tensor

_MOST_HISTOGRAMS = 32


class Dashboard:
    """The writer of a run's TensorBoard events. `history` holds a resumed run's earlier figures."""

    def __init__(self, directory: Path, history: list[dict[str, float]]) -> None:
        from torch.utils.tensorboard import SummaryWriter

        # On a resume, purging hides the steps that were logged after the checkpoint.
        self._writer = SummaryWriter(str(directory), purge_step=len(history) or None, flush_secs=5)
        # The curves by simulations have such large steps that purging hides them too, so they are rewritten.
        for row in history:
            self._by_simulations({tag: value for tag, value in row.items() if tag != "iteration"})

    def curves(self, step: int, figures: dict[str, float]) -> None:
        """Logs figures against the iteration, and against the simulations so far, for comparing methods."""
        self.scalars(step, figures)
        self._by_simulations(figures)

    def _by_simulations(self, figures: dict[str, float]) -> None:
        others = {f"by_simulations/{tag}": value for tag, value in figures.items() if tag != "simulations"}
        self.scalars(int(figures["simulations"]), others)

    def histograms(self, step: int, names: list[str], draws: Tensor) -> None:
        for name, column in zip(names[:_MOST_HISTOGRAMS], draws.T, strict=False):
            if (column.abs() < 1e30).all():
                self._writer.add_histogram(f"posterior/{name}", column, step, bins=30)

    def sentences(self, step: int, tag: str, sentences: list[str]) -> None:
        """Logs sentences as text, indented so that Markdown shows them as they are."""
        lines = [line for sentence in sentences for line in (*textwrap.wrap(sentence, 100), "")]
        self._writer.add_text(tag, "\n".join(f"    {line}" for line in lines or ["None."]), step)

    def scalars(self, step: int, values: dict[str, float]) -> None:
        for tag, value in values.items():
            self._writer.add_scalar(tag, value, step)

    def picture(self, step: int, tag: str, png: bytes) -> None:
        from matplotlib.image import imread

        self._writer.add_image(tag, imread(io.BytesIO(png)), step, dataformats="HWC")

    def hyperparameters(self, step: int, settings: dict[str, Any], metrics: dict[str, float]) -> None:
        """Logs settings and metrics in this run's own events, since `add_hparams` would show a run twice."""
        from torch.utils.tensorboard.summary import hparams

        plain = {key: v if type(v) in (int, float) else str(v) for key, v in settings.items()}
        # The first record lists this run's keys alone, and TensorBoard would hide a sweep's others.
        for summary in hparams(plain, metrics)[1:]:
            self._writer._get_file_writer().add_summary(summary, step)
        self.scalars(step, metrics)

    def close(self) -> None:
        self._writer.close()
