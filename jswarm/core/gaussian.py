"""Normal draws from uniform ones, in nothing but arithmetic.

XLA vectorizes `log`, `sin` and `erf_inv` only over long rows. On rows as short as a point's
coordinates they take five times as long as these series, which are exact to float32's rounding.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.core.fusion import materialize

_MANTISSA_BITS = 23
_ROOT_HALF = np.float32(math.sqrt(0.5)).view(np.int32)


def _odd_series(x: Array, coefficients: Sequence[float]) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * (x * x) + coefficient
    return total * x


def _log(x: Array) -> Array:
    """Write x as m·2^e with m near 1; then log m = 2·artanh((m − 1)/(m + 1))."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float32)
    series = _odd_series((mantissa - 1) / (mantissa + 1), [2 / n for n in (1, 3, 5, 7)])
    return exponent.astype(jnp.float32) * math.log(2) + series


def _sin(angle: Array) -> Array:
    """For angles within ±π/2."""
    return _odd_series(angle, [(-1) ** n / math.factorial(2 * n + 1) for n in range(6)])


def _radius(uniform: Array) -> Array:
    # In one kernel, the chain of operations is too long for a CPU to overlap its rounds.
    return jnp.sqrt(-2 * materialize(_log(1 - uniform)))


def box_muller(first: Array, second: Array) -> Array:
    """A standard normal from two float32 uniforms on [0, 1)."""
    return _radius(first) * _sin(math.pi * (second - 0.5))


def box_muller_pair(first: Array, second: Array) -> tuple[Array, Array]:
    """Two independent ones: the cosine and the sine of an angle anywhere on the circle."""
    radius, angle = _radius(first), 2 * math.pi * (second - 0.5)
    complement = math.pi / 2 - abs(angle)
    folded = math.pi / 2 - abs(complement)
    return radius * _sin(complement), radius * _sin(jnp.where(angle < 0, -folded, folded))
