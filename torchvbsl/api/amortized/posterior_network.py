"""A network that maps data straight to a density of θ. It tells the sampler where to start."""

import math

import torch
from torch import Tensor

from torchvbsl.api.amortized.stored_prior import Tables
from torchvbsl.emulators.module import EmulatorModule
from torchvbsl.emulators.neural.density import UNSCREENED
from torchvbsl.emulators.neural.mixture import MixtureNetwork
from torchvbsl.emulators.neural.networks import MEMBERS, for_members
from torchvbsl.emulators.neural.screening import informative
from torchvbsl.emulators.neural.training import Folds, Schedule, train
from torchvbsl.emulators.neural.units import SummaryUnits, typical_rows
from torchvbsl.emulators.rows import Rows

MOST_INPUTS = 128
_COMPONENTS, _WIDTH = 6, 48


class PosteriorNetwork(EmulatorModule):
    """An ensemble of mixture density networks for `q(θ | x)`.

    If its rows were drawn from the prior whose `tables` it is given, it is also an emulator, since `log q(θ |
    x) - log p(θ)` is then the log-likelihood up to a constant.
    """

    learns_summaries = True

    def __init__(self, rows: Rows, tables: Tables | None) -> None:
        super().__init__()
        count, generator, numbers = len(rows.observed), rows.generator(), rows.valid.nonzero()[:, 0]
        self._columns = (
            informative(rows, MOST_INPUTS)
            if count > UNSCREENED
            else torch.arange(count, device=numbers.device)
        )
        self._units = SummaryUnits(typical_rows(rows)[:, self._columns], rows.resolution[self._columns])
        self._loc, self._sd, self.tables, self.size = rows.region.loc, rows.region.sd, tables, len(numbers)
        self._mixture = MixtureNetwork(len(self._columns), len(self._loc), _COMPONENTS, _WIDTH, generator).to(
            numbers.device
        )
        x, y = self.encode(rows.summaries[numbers]), self._standardised(rows.unconstrained[numbers])

        def loss(indices: Tensor) -> Tensor:
            return -self._mixture(x[indices].mT, y[indices].mT.contiguous())[0]

        schedule = Schedule(int(min(4000, 120 + 14 * math.sqrt(len(numbers)))), 128, 0.012)
        train(self._mixture, loss, Folds.of_rows(rows.near[numbers]), schedule, generator, rows.poll)

    def encode(self, data: Tensor) -> Tensor:
        return self._units(data[:, self._columns])

    def members(self, encoded: Tensor, theta: Tensor) -> Tensor:
        unconstrained = theta[..., : len(self._loc)]
        assert self.tables is not None
        prior = self.tables(unconstrained.flatten(0, 1)).view(theta.shape[:2])
        return self._log_densities(encoded, unconstrained) - prior[:, None]

    def proposals(self, data: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`[n, count, p]` draws for `[n, d]` data sets. `count` must divide evenly among the members."""
        x = self.encode(data).repeat_interleave(count // MEMBERS, 0)
        y = self._mixture.sample(for_members(x), generator).unflatten(2, (len(data), -1))
        return self._loc + self._sd * y.permute(2, 3, 0, 1).flatten(1, 2).nan_to_num().clamp(-50, 50)

    def log_proposal(self, data: Tensor, unconstrained: Tensor) -> Tensor:
        """The `[n, B]` log density of `proposals`, for `[n, d]` data sets and `[n, B, p]` points."""
        return self._log_densities(self.encode(data)[:, None], unconstrained)[:, :, 0].logsumexp(
            0
        ) - math.log(MEMBERS)

    def _standardised(self, unconstrained: Tensor) -> Tensor:
        return ((unconstrained - self._loc) / self._sd).float()

    def _log_densities(self, encoded: Tensor, unconstrained: Tensor) -> Tensor:
        y = self._standardised(unconstrained)[:, None]
        return (
            self._mixture(for_members(encoded[:, :, None]), for_members(y))[0].double() - self._sd.log().sum()
        )
