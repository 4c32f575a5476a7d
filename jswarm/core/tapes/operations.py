"""The operations on single numbers, by the names of JAX's primitives."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jswarm.core.kernels.simple import names

_UNARY = names("abs ceil cos exp expm1 floor log log1p round round_to_even sign sin sqrt tanh")
_NAMED_OTHERWISE: dict[str, Callable[..., Array]] = {
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "round_to_even": lambda a: lax.round(a, lax.RoundingMethod.TO_NEAREST_EVEN),
    "select_n": lambda which, first, second: lax.select(which == 0, first, second),
    "xor": lax.bitwise_xor,
}


def arity(name: str) -> int:
    return 1 if name in _UNARY or name.startswith("to_") else 3 if name == "select_n" else 2


def applied(name: str, real: Any, *operands: Array) -> Array:
    """The operation on as many operands as it takes. Truth values are 0 and 1, in `real`."""
    if name.startswith("to_"):
        return lax.convert_element_type(operands[0], name.removeprefix("to_"))
    result = (_NAMED_OTHERWISE.get(name) or getattr(lax, name))(*operands[: arity(name)])
    return lax.convert_element_type(result, real) if result.dtype.kind == "b" else result
