"""The compiled influenza simulator. Binomials and Poissons come from waiting times, at one draw an event."""

import math
from typing import Any

import numpy as np
from numba import prange

from torchvbsl.models.compiled.kernel import Floats, Integers, Kernel, Seeds, inlined, serial, threaded
from torchvbsl.models.compiled.variates import substream, uniform


class InfluenzaKernel(Kernel):
    """The compiled SIR simulator, from `[B, 2]` rates to `[B, days]` counts."""

    def __init__(self, population: int, days: int, steps_a_day: int) -> None:
        super().__init__(2, days, population, steps_a_day)

    def functions(self) -> tuple[Any, Any]:
        return _simulate_rows, _simulate_blocks


@inlined
def _binomial(seed: np.uint64, trials: int, hazard: float) -> int:
    """Draws the number of successes in `trials`, each of which has the chance `1 - exp(-hazard)`."""
    count, used = 0, 0.0
    while hazard > 0:
        used += np.floor(-math.log(uniform(seed, count)) / hazard) + 1
        if used > trials:
            break
        count += 1
    return count


@inlined
def _poisson(seed: np.uint64, mean: float) -> int:
    count, waited = 0, -math.log(uniform(seed, 0))
    while waited < mean:
        count += 1
        waited -= math.log(uniform(seed, count))
    return count


@serial
def _simulate_rows(theta: Floats, seeds: Seeds, out: Floats, population: int, steps_a_day: int) -> None:
    for row in range(len(theta)):
        infection, recovery = theta[row, 0] / steps_a_day, theta[row, 1] / steps_a_day
        if not (0 <= infection < np.inf and 0 <= recovery < np.inf):
            continue
        susceptible, ill, seed = population - 1, 1, seeds[row]
        for step in range(out.shape[1] * steps_a_day):
            infected = _binomial(substream(seed, 3 * step), susceptible, infection * ill / population)
            ill += infected - _binomial(substream(seed, 3 * step + 1), ill, recovery)
            susceptible -= infected
            if (step + 1) % steps_a_day == 0:
                out[row, step // steps_a_day] = _poisson(substream(seed, 3 * step + 2), ill)


@threaded
def _simulate_blocks(
    blocks: Integers, theta: Floats, seeds: Seeds, out: Floats, population: int, steps_a_day: int
) -> None:
    for block in prange(len(blocks)):
        start, stop = blocks[block]
        _simulate_rows(theta[start:stop], seeds[start:stop], out[start:stop], population, steps_a_day)
