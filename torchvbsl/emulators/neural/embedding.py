"""A network that turns a raw data set into features, trained to predict θ from it."""

import copy
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, silu

from torchvbsl.emulators.lattice import arranged
from torchvbsl.emulators.neural.networks import standard_normals
from torchvbsl.emulators.neural.training import row_weights
from torchvbsl.emulators.neural.units import SummaryUnits, typical_rows
from torchvbsl.emulators.rows import Rows
from torchvbsl.emulators.tensors import TensorModule
from torchvbsl.simulation.seeds import globals_preserved, seed_globals

_WIDTH = 32
_FILTERS = 16
_BATCH = 48
_RATE = 4e-3
_HELD_OUT = 256
_NUMBERS_A_BLOCK = 2**17


def trains_embedding(count: int, device: torch.device) -> Tensor:
    """The `[count]` mask of the half of the stored rows that an embedding learns from.

    The likelihood of its features is learned from the other half, so overfitting cannot narrow the posterior.
    """
    return torch.arange(count, device=device) % 2 == 0


class Embedding(TensorModule):
    """Maps `[n, d]` data to `[n, F + 2p]`: the features of `own`, then each coordinate's mean and log sd.

    `own` is the user's network, or else `Convolutions`. The user's gets float32 data sets in their own shape,
    with 0 in the gaps.
    """

    def __init__(self, own: nn.Module | None, rows: Rows, generator: torch.Generator) -> None:
        super().__init__()
        device, whole = rows.observed.device, torch.arange(len(rows.observed), device=rows.observed.device)
        self._places = whole if own is None or rows.places is None else rows.places
        self.own = Convolutions(rows, generator) if own is None else copy.deepcopy(own).float()
        self.own.to(device).eval()
        size, dim = self._probe(typical_rows(rows, 2)).shape[1], rows.region.dim
        self.first = nn.Parameter((standard_normals((size, _WIDTH), generator) / size**0.5).to(device))
        self.bias = nn.Parameter((standard_normals((_WIDTH,), generator) / 2).to(device))
        self.head = nn.Parameter(self.bias.new_zeros(size + _WIDTH + 1, 2 * dim))
        self._centre, self._spread = self.bias.new_zeros(size), self.bias.new_ones(size)

    @torch.no_grad()
    def forward(self, data: Tensor) -> Tensor:
        features = self._features(data)
        return torch.cat([features, self._estimates(features)], 1).double()

    def learn(self, rows: Rows, generator: torch.Generator) -> None:
        """Resumes training, by a Student's t density of each row's θ, and keeps the best state."""
        numbers = torch.arange(len(rows.near), device=rows.near.device)
        mine = trains_embedding(len(numbers), numbers.device) & rows.valid
        held = mine & (numbers % 20 == 0)
        held_out = (held & rows.near if (held & rows.near).any() else mine).nonzero()[-_HELD_OUT:, 0]
        weights = (row_weights(rows.near) * (mine & ~held)).cpu()
        steps = int(min(2000, 14 * math.sqrt(float(weights.sum()))))
        batches = torch.multinomial(weights, steps * _BATCH, True, generator=generator).to(numbers.device)
        z = rows.region.whiten(rows.unconstrained).clamp(-8, 8).float()
        with torch.no_grad():
            spread, self._centre = torch.std_mean(self._features(rows.summaries[batches[:256]]), 0)
            self._spread = spread + 0.05 * spread.mean() + 1e-20

        def loss(features: Tensor, indices: Tensor) -> Tensor:
            mean, log_sd = self._estimates(features).chunk(2, 1)
            log_sd = log_sd.clamp(-5, 3)
            return (log_sd + 5 * ((z[indices] - mean).square() * (-2 * log_sd).exp() / 9).log1p()).mean()

        parameters = [*(p.requires_grad_() for p in self.parameters(False)), *self.own.parameters()]
        optimizer = torch.optim.AdamW([p for p in parameters if p.requires_grad], _RATE, (0.9, 0.99))
        best, kept = math.inf, copy.deepcopy(self.state_dict())
        with globals_preserved(numbers.device):
            seed_globals(rows.seed, numbers.device)  # Dropout draws from the global generators.
            for step, indices in enumerate(batches.split(_BATCH)):
                rows.poll()
                optimizer.param_groups[0]["lr"] = _RATE * min(1.0, (step + 1) / 20) * (1 - step / steps)
                optimizer.zero_grad()
                with torch.enable_grad():
                    loss(self.own.train()(self._shaped(rows.summaries[indices])), indices).backward()
                nn.utils.clip_grad_norm_(parameters, 1.0)
                optimizer.step()
                if (steps - 1 - step) % max(20, steps // 8) == 0:
                    with torch.no_grad():
                        score = float(loss(self._features(rows.summaries[held_out]), held_out))
                    if score < best:
                        best, kept = score, copy.deepcopy(self.state_dict())
        self.load_state_dict(kept)

    def _features(self, data: Tensor) -> Tensor:
        blocks = data.split(max(2, _NUMBERS_A_BLOCK // data.shape[1]))
        return torch.cat([self.own.eval()(self._shaped(block)) for block in blocks]).nan_to_num(0.0, 0.0, 0.0)

    def _estimates(self, features: Tensor) -> Tensor:
        standard = (features - self._centre) / self._spread
        hidden = silu(self.bias.addmm(standard, self.first))
        return (
            torch.cat([standard * min(1.0, 4 / len(self._centre) ** 0.5), hidden], 1) @ self.head[1:]
            + self.head[0]
        )

    def _shaped(self, data: Tensor) -> Tensor:
        return (data.nan_to_num().clamp(-1e18, 1e18).float()[:, self._places]) * (self._places >= 0)

    @torch.no_grad()
    def _probe(self, data: Tensor) -> Tensor:
        """The features of a small batch. Refuses a network whose output is not `[n, F]`."""
        batch = self._shaped(data)
        try:
            features = self.own(batch)
        except Exception as error:
            error.add_note(f"The embedding raised this on a float32 batch of shape {tuple(batch.shape)}.")
            raise
        if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != len(batch):
            made = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
            raise ValueError(
                f"The embedding must map {tuple(batch.shape)} to [{len(batch)}, F], but gave {made}."
            )
        return features


class Convolutions(TensorModule):
    """Three layers of filters along a series or over an image, each averaged over all positions."""

    def __init__(self, rows: Rows, generator: torch.Generator) -> None:
        super().__init__()
        assert rows.places is not None
        self._places = places = arranged(rows.places)
        channels, kernel_size = places.shape[2], (1, 5) if len(places) == 1 else (3, 3)
        typical = typical_rows(rows, 1 + 50_000 // places.numel())[:, places].where(places >= 0, math.nan)
        self._units = SummaryUnits(typical.flatten(0, 2), typical.new_zeros(channels), logs=False)

        def filters(inputs: int) -> nn.Parameter:
            return nn.Parameter(
                standard_normals((_FILTERS, inputs, *kernel_size), generator) / (3 * inputs) ** 0.5
            )

        self.first, self.second, self.third = filters(channels), filters(_FILTERS), filters(_FILTERS)
        self.biases = nn.Parameter(standard_normals((3, _FILTERS), generator) / 2)

    def forward(self, data: Tensor) -> Tensor:
        hidden, means = (self._units(data[:, self._places]) * (self._places >= 0)).movedim(3, 1), []
        for layer, weights in enumerate((self.first, self.second, self.third)):
            padding = [size // 2 for size in weights.shape[2:]]
            hidden = silu(conv2d(hidden, weights, self.biases[layer], 1 + (layer > 0), padding))
            means.append(hidden.mean((2, 3)))
        return torch.cat(means, 1)
