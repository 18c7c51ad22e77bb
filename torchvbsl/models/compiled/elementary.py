"""Elementary functions without branches or calls, so that loops over them use SIMD.

numba's own functions call the C library one number at a time. These are truncated series, good to about
1e-13.
"""

import math
from typing import Any

import numpy as np

from torchvbsl.models.compiled.kernel import inlined

_LOG_2 = math.log(2.0)
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Each series lists its highest power first, for Horner's rule.
_EXP_SERIES = tuple(1 / math.factorial(i) for i in range(11, -1, -1))
_ATANH_SERIES = tuple(1 / i for i in range(17, 0, -2))
_SIN_SERIES = tuple((-1) ** (i // 2) / math.factorial(i) for i in range(19, 0, -2))


@inlined
def float_bits(x: float) -> Any:
    """The bits of a float, as an integer that grows with a positive `x`."""
    return np.float64(x).view(np.int64)


@inlined
def _from_bits(bits: int) -> Any:
    return np.int64(bits).view(np.float64)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@inlined
def clamp(x: float, low: float, high: float) -> float:
    """Clamps `x` to `[low, high]`. NaN becomes `low`, so that the result is safe as an index."""
    x = x if x > low else low
    return x if x < high else high


@inlined
def log(x: float) -> float:
    """The natural log of a finite `x` of at least 1e-307."""
    exponent = (float_bits(x) - _SQRT_HALF_BITS) >> 52
    mantissa = _from_bits(float_bits(x) - (exponent << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * _LOG_2 + 2.0 * ratio * _polynomial(_ATANH_SERIES, ratio * ratio)


@inlined
def exp(x: float) -> float:
    """The exponential, which saturates beyond ±700."""
    x = clamp(x, -700.0, 700.0)
    exponent = np.floor(x * (1 / _LOG_2) + 0.5)
    return _polynomial(_EXP_SERIES, x - exponent * _LOG_2) * _from_bits((np.int32(exponent) + 1023) << 52)


@inlined
def sin(x: float) -> float:
    """The sine of `x` in [-π, π]."""
    folded = x if abs(x) < 0.5 * math.pi else math.copysign(math.pi, x) - x
    return folded * _polynomial(_SIN_SERIES, folded * folded)


@inlined
def cos(x: float) -> float:
    """The cosine of `x` in [-π, π]."""
    shifted = 0.5 * math.pi - abs(x)
    return shifted * _polynomial(_SIN_SERIES, shifted * shifted)
