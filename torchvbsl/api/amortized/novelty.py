"""Whether a data set is so unlike an estimator's simulations that its emulators cannot be trusted there."""

import torch
from torch import Tensor

from torchvbsl.auto.misspecification import unlike_the_rows
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.structures.observed import uneven_channels
from torchvbsl.emulators.tensors import TensorModule
from torchvbsl.posterior.kept_likelihood import Observed
from torchvbsl.problem.mismatch import mismatch_warning
from torchvbsl.problem.observation import listing

_PREDICTIONS = 400
_TAIL = 50
"""A value is novel if it lies beyond the simulations by more than the span of their outermost `1 / _TAIL`."""


class Examples(TensorModule):
    """What an estimator keeps of its simulations: their range, and an emulator that can draw more."""

    def __init__(self, rows: Rows, density: EmulatorModule | None) -> None:
        super().__init__()
        self.density, self.resolution = density, rows.resolution.clone()
        valid, low_high = rows.summaries[rows.valid], rows.unconstrained.aminmax(dim=0)
        ends = [valid.topk(1 + len(valid) // _TAIL, 0, largest).values for largest in (False, True)]
        self.low, self.high = (
            2 * end[0] - end[-1] + side * self.resolution for end, side in zip(ends, (-1, 1), strict=True)
        )
        self._lowest, self._highest = low_high.min - rows.region.sd, low_high.max + rows.region.sd

    def surround(self, unconstrained: Tensor) -> Tensor:
        """`[B, p]` to `[B]`: whether each point lies in the box of the simulated θ, widened by one sd."""
        return ((unconstrained > self._lowest) & (unconstrained < self._highest)).all(1)


def novelty(at: Observed, draws: Tensor, examples: Examples, labels: list[str]) -> str | None:
    """A sentence if the data lie beyond the simulations, or are unlike the predictions at `draws`."""
    density, generator = examples.density, torch.Generator().manual_seed(0)
    beyond = ((at.data < examples.low) | (at.data > examples.high)).any(0)
    if beyond.any():
        return f"They lie far beyond all of them in {listing(labels, beyond.nonzero()[:, 0].tolist())}."
    if density is None:
        return None
    if hasattr(density, "ranks"):
        best = at.theta(draws[at.log_likelihood(draws[:64]).argmax()])
        ranks = density.ranks(density.encode(at.data).flatten(0, 1), best, generator)
        return unlike_the_rows(labels, uneven_channels(density, ranks))
    theta = at.theta(draws[torch.arange(_PREDICTIONS) % len(draws)])
    predictions = density.sample(theta, generator)
    modelled = predictions.isfinite().any(0).nonzero()[:, 0]
    own_labels = [labels[column] for column in modelled]
    return mismatch_warning(
        predictions[:, modelled], at.data[0, modelled], examples.resolution[modelled], own_labels
    )
