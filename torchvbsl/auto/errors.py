"""The `[2p]` errors of a round's posterior, for any emulator: of each mean in sds, then of each log sd.

Each squared error is a weighted sum of measured terms:

- the emulator's own uncertainty, carried to the posterior;
- the particles' Monte Carlo noise, as far as it reaches the fitted family;
- the bias that the last held-out batch showed beyond its noise, as far as the refit has not removed it;
- the move that the last batch caused, since a fit that still moves has further to go;
- the sampling error of the rows themselves, which an ensemble misses because its members share them.

The weights were fitted to the actual errors on the development problems of `benchmarks/verdict.py`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchvbsl.auto.state import State
from torchvbsl.emulators import Emulator, EmulatorSettings, Rows
from torchvbsl.emulators.jackknife import half_sample_deviations
from torchvbsl.emulators.moments import error_from_deviations
from torchvbsl.run.grades import for_parameters


class _Shares(NamedTuple):
    """The weight of each measured variance in the sum above, for one kind of emulator."""

    own: float
    bias: float
    move: float
    precision: tuple[float, float]
    """The first weight is for the means, and the second for the sds."""


_OF_REGRESSIONS = _Shares(1.05, 0.2, 0.05, (0.0, 0.0))
_OF_INTERPOLATION = _Shares(1.0, 0.05, 0.05, (0.0, 0.0))
_OF_NETWORKS = _Shares(1.4, 0.2, 0.3, (0.2, 0.2))
_OF_LEARNED_SUMMARIES = _OF_NETWORKS._replace(move=1.0)
"""A move counts fully here: summaries that still change have lost information, which no check shows."""
_OF_PRODUCTS = _Shares(1.1, 0.05, 0.05, (2.0, 0.0))
"""A product of factors is checked on rows far wider than the posterior, where its bias is larger."""
_OF_TRIALS = _OF_PRODUCTS._replace(own=0.5, precision=(1.2, 0.0))
"""For trials, `Tilt` removes the error that the members share, and leaves that of the rows themselves."""
_OF_PARTICLES = 0.25
_SECOND_ORDER = 0.03
"""The share of a mean's variance that reaches its sd, which `error_from_deviations` leaves out."""
_BEYOND_CHANCE = 2.0
"""A held-out shift counts as bias only beyond this many standard errors."""


def own_error(
    settings: EmulatorSettings, emulator: Emulator, rows: Rows, draws: Tensor
) -> tuple[Tensor, float]:
    """The `[2p]` errors and the `Round.shape_error` that the emulator's own uncertainty causes.

    `draws` are from its posterior. An emulator that states no uncertainty is refitted to halves of its rows.
    """
    deviations = emulator.deviations(draws)
    if deviations is None:
        if not (stated := emulator.error(draws)).isnan().any():
            return stated, 0.0
        deviations = half_sample_deviations(settings, rows, draws)
    squares = (deviations - deviations.mean(1, keepdim=True)).square().mean(0)
    # A polynomial runs wild at the few draws in the tails, which hold too little mass to matter.
    variance = _shares(emulator).own * float(
        squares.median() if emulator.local or emulator.designs else squares.mean()
    )
    return error_from_deviations(deviations, draws), (variance / draws.shape[1]) ** 0.5


def last_move(state: State, draws: Tensor) -> Tensor | None:
    """`[2p]`: how far the means, in sds, and the log sds have moved since the last check."""
    if state.moments is None:
        return None
    mean, sd = state.moments
    return torch.cat([(draws.mean(0) - mean) / sd, (draws.std(0) / sd).log()])


def posterior_error(emulator: Emulator, own: Tensor, draws: Tensor, state: State) -> Tensor:
    """The `[2p]` errors of the posterior of these `draws`, from the emulator's `own` and the last check."""
    shares, move = _shares(emulator), last_move(state, draws)
    variance = shares.own * _pooled(own.square()) + _OF_PARTICLES / len(draws)
    if state.shift is not None and move is not None:
        shift, noise = state.shift
        if state.checked == state.selected:
            shift = shift.abs().minimum((shift - move).abs())
        else:  # The move is mostly the fault of the emulator that this one has beaten.
            shares = shares._replace(move=_OF_REGRESSIONS.move)
        precision = _pooled(noise.square()) * state.checked_rows / emulator.size
        variance = (
            variance
            + shares.bias * (shift.square() - (_BEYOND_CHANCE * noise).square()).clamp_min(0)
            + shares.move * _pooled(move.square().clamp_max(1))
            + move.new_tensor(shares.precision).repeat_interleave(draws.shape[1]) * precision
        )
    of_means, of_sds = variance.chunk(2)
    return torch.cat([of_means, of_sds + _SECOND_ORDER * of_means]).sqrt()


def _shares(emulator: Emulator) -> _Shares:
    if emulator.designs:
        return _OF_INTERPOLATION if emulator.interpolates else _OF_REGRESSIONS
    if emulator.learns_summaries:
        return _OF_LEARNED_SUMMARIES
    if emulator.factors > 1:
        return _OF_TRIALS if emulator.replicates > 1 else _OF_PRODUCTS
    return _OF_REGRESSIONS if emulator.local else _OF_NETWORKS


def in_users_units(error: Tensor, draws: Tensor, theta: Tensor) -> Tensor:
    """The errors of the parameters, with draws `theta`, from those of the unconstrained `draws`.

    Where the map between them bends, a shift of the posterior also changes its width.
    """
    if theta.shape[1] != draws.shape[1]:
        return for_parameters(error, theta.shape[1])
    of_means, of_sds = error.chunk(2)
    bend = (_lopsidedness(theta).abs() - _lopsidedness(draws).abs()).abs().nan_to_num(0.0, 0.0).clamp_max(1)
    return torch.cat([of_means, of_sds.hypot(bend * of_means)])


def _lopsidedness(draws: Tensor) -> Tensor:
    low, middle, high = draws.quantile(draws.new_tensor([0.16, 0.5, 0.84]), dim=0)
    return ((high - middle) / (middle - low)).log()


def _pooled(variance: Tensor) -> Tensor:
    """The `[2p]` variances, each shrunk halfway to the mean over the parameters, since each is noisy."""
    halves = variance.view(2, -1)
    return ((halves + halves.mean(1, keepdim=True)) / 2).flatten()
