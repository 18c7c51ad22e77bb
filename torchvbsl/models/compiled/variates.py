"""Random numbers as pure functions of a seed and a counter (SplitMix64).

No state passes from one draw to the next, so loops use SIMD and a row depends on its seed alone.
Seeding numba's or NumPy's generator for every row, and drawing from it, would be far slower.
"""

import math
from typing import Any

import numpy as np

from torchvbsl.models.compiled.elementary import cos, exp, log, sin
from torchvbsl.models.compiled.kernel import Floats, compiled, inlined

LARGEST_NORMAL = 8.6
"""A bound on the absolute values from `normal_pair`. It holds since no uniform is below 2^-53."""


@inlined
def random_bits(seed: np.uint64, counter: int) -> Any:
    bits = seed + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def substream(seed: np.uint64, index: int) -> Any:
    """A seed for a separate sequence."""
    return random_bits(seed, -2 - index)


@inlined
def uniform(seed: np.uint64, counter: int) -> float:
    """A uniform draw strictly between 0 and 1."""
    one_to_two: Any = np.uint64((random_bits(seed, counter) >> np.uint64(12)) | np.uint64(0x3FF << 52))
    return one_to_two.view(np.float64) - (1.0 - 2.0**-53)


@inlined
def normal_pair(seed: np.uint64, counter: int) -> tuple[float, float]:
    """Two independent standard normal draws, by the Box-Muller method."""
    radius = math.sqrt(-2.0 * log(uniform(seed, 2 * counter)))
    angle = 2.0 * math.pi * (uniform(seed, 2 * counter + 1) - 0.5)
    return radius * cos(angle), radius * sin(angle)


@compiled
def fill_normal(seed: np.uint64, out: Floats) -> None:
    half = len(out) // 2
    first, second = out[:half], out[half:]
    for i in range(half):
        first[i], second[i] = normal_pair(seed, i)
    if len(out) % 2:
        out[-1] = normal_pair(seed, half)[0]


@inlined
def gamma(seed: np.uint64, shape: float) -> float:
    """A gamma draw, for a shape of at least 1, by the rejection method of Marsaglia and Tsang (2000)."""
    centre = shape - 1.0 / 3.0
    attempt = 0
    while True:
        normal = normal_pair(seed, 2 * attempt)[0]
        cube = (1.0 + normal / math.sqrt(9.0 * centre)) ** 3
        u = uniform(seed, 4 * attempt + 2)
        if cube > 0.0 and (
            u < 1.0 - 0.0331 * normal**4 or log(u) < 0.5 * normal**2 + centre * (1.0 - cube + log(cube))
        ):
            return centre * cube
        attempt += 1


@inlined
def normal_quantile(level: float) -> float:
    """The normal quantile Φ⁻¹, by Tukey's lambda approximation and (usually one) Taylor refinement."""
    tail = min(level, 1.0 - level)
    z = 4.91 * (exp(0.14 * log(tail)) - exp(0.14 * log(1.0 - tail)))
    for _ in range(50):
        step = (tail - 0.5 * math.erfc(-z * math.sqrt(0.5))) * math.sqrt(2.0 * math.pi) * exp(0.5 * z * z)
        z += step * (1 + step * (z / 2 + step * ((1 + 2 * z * z) / 6 + step * z * (7 + 6 * z * z) / 24)))
        if abs(step) < 4e-3:
            break
    return z if level < 0.5 else -z


@compiled
def fill_stable(seed: np.uint64, alpha: float, beta: float, out: Floats) -> None:
    """Fills `out` with Chambers-Mallows-Stuck stable draws in Nolan's S0 form, with scale 1 and location 0.

    α may be 1 only where β is 0.
    """
    shift = beta * math.tan(0.5 * math.pi * alpha)
    turn, stretch, power = math.atan(shift), math.sqrt(1.0 + shift * shift), 1.0 / alpha - 1.0
    # Three short loops run faster than one whose every step waits for the last.
    for i in range(len(out)):
        out[i] = -log(uniform(seed, 2 * i))
    slopes = np.empty(len(out))
    for i in range(len(out)):
        angle = math.pi * (uniform(seed, 2 * i + 1) - 0.5)
        turned, secant = alpha * angle + turn, stretch / max(cos(angle), 1e-16)
        slopes[i] = secant * sin(turned)
        out[i] = secant * max(cos(angle - turned), 1e-16) / out[i]
    for i in range(len(out)):
        out[i] = slopes[i] * exp(power * log(out[i])) - shift
