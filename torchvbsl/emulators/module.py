"""The emulator proper: a model of the simulator alone, `p(x | θ)`, as an ordinary module."""

import torch
from torch import Tensor

from torchvbsl.emulators.moments import deviations_among
from torchvbsl.emulators.tensors import TensorModule


class EmulatorModule(TensorModule):
    """A fitted `p(x | θ)`. It holds no observation, prior or callback, and has a gradient in θ.

    `theta` is `[..., q]`, from `rows.in_both_coordinates`, since a simulator may be simplest in either.
    `data` is `[..., d]`: a data set's summaries, or its entries in flat order. A module is an ensemble of `M`
    separately fitted members, where `M` may be 1.
    """

    local = False
    """True if the module holds only in the region of its rows, so the posterior is approached in steps."""
    factors = 1
    """The number of factors with shared weights whose product is the likelihood of one data set."""
    trains_on = False
    """True if the next round's fit starts from this one's weights."""
    learns_summaries = False
    """True if the module sees the data through learned summaries, which may lose information."""
    lacks_fit = False
    """Whether the residuals show a lack of fit, so that other emulators should be tried."""
    size: int
    """The number of rows that the fit rests on."""

    def encode(self, data: Tensor) -> Tensor:
        """Does all the work that needs no θ, so that it is done only once: `[n, d]` to `[n, ...]`."""
        return data

    def members(self, encoded: Tensor, theta: Tensor) -> Tensor:
        """The log density of every data set at every θ in its group, by each member of the ensemble.

        `[G, A, ...]` encoded data sets and `[G, B, q]` parameters give `[M, G, A, B]`. The chance of a valid
        result is included.
        """
        raise NotImplementedError

    def log_prob(self, data: Tensor, theta: Tensor) -> Tensor:
        """The log density of the data: `[..., d]` and `[..., q]`, which broadcast, to `[...]`.

        The members' logs are averaged, so that a mode which only one of them invents does not count.
        """
        shape = torch.broadcast_shapes(data.shape[:-1], theta.shape[:-1])
        theta = theta.expand(*shape, -1).reshape(-1, theta.shape[-1])
        if data.numel() == data.shape[-1]:
            table = self.members(self.encode(data.reshape(1, -1))[None], theta[None])
        else:
            encoded = self.encode(data.expand(*shape, -1).reshape(len(theta), -1))
            table = self.members(encoded[:, None], theta[:, None])
        return table.mean(0).double().reshape(shape)

    def sample(self, theta: Tensor, generator: torch.Generator) -> Tensor:
        """Draws a valid data set at each θ, from a generator on the CPU: `[B, q]` to `[B, d]`."""
        raise NotImplementedError(
            f"{type(self).__name__} has no density of the data, so it cannot draw them."
        )

    def deviations(self, data: Tensor, theta: Tensor) -> Tensor:
        """`[K, m]` draws of the error in the log density of `[d]` data, at the first `m` of `theta`.

        An ensemble's members share most of their rows, so their mean is off by about as much as they differ.
        """
        return deviations_among(self.members(self.encode(data[None])[None], theta[None])[:, 0, 0])

    def log_evidence(
        self, data: Tensor, theta: Tensor, log_weights: Tensor, generator: torch.Generator
    ) -> tuple[float, float] | None:
        """The log of a weighted mean over `theta` of the density of `[d]` data, and its error.

        The result is None unless the module has a normalised density of all the data, in their own units.
        """
        return None

    def figures(self, data: Tensor, theta: Tensor) -> dict[str, float]:
        """The module's own diagnostic values for `[d]` data and posterior draws, by TensorBoard tag."""
        return {}
