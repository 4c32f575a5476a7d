"""A small function as data: a list of operations on numbers, which compiled code works through.

A loop that is given a tape serves any other, so a new objective compiles nothing.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jswarm.core.kernels import whole
from jswarm.core.pytree import Node
from jswarm.core.rows import put_row, row_at
from jswarm.core.tapes.operations import applied

REGISTERS = 1024

_CHEAP = ("add", "sub", "mul", "max", "min", "lt", "le", "eq", "abs", "floor", "select_n")
_COSTLY = ("div", "pow", "sqrt", "exp", "expm1", "log1p", "log", "sin", "cos", "tanh")
OPERATIONS = _CHEAP + _COSTLY


class Tape(Node):
    """The inputs are in the first registers, and each operation writes the next.

    Attributes:
        codes: For each register, the number of its operation and the registers of its operands.
        numbers: The operands whose register is −1.
        end: How many registers are used.
        outputs: A pytree of the registers that hold the results.
    """

    codes: Array
    numbers: Array
    end: Array
    outputs: Any
    _children = ("codes", "numbers", "end", "outputs")

    def __init__(self, codes: Any, numbers: Any, end: Any, outputs: Any) -> None:
        vars(self).update(codes=codes, numbers=numbers, end=end, outputs=outputs)

    def __call__(self, points: Array) -> Any:
        """The results at points that lie along the last axis, with the points on the first."""
        leaves, structure = jax.tree.flatten(self.outputs)
        outputs = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])
        rows = _play.bind(self.codes, self.numbers, self.end, outputs, points).T
        parts = jnp.split(rows, np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int), axis=1)
        pairs = zip(parts, leaves, strict=True)
        return jax.tree.unflatten(
            structure, [part.reshape(-1, *leaf.shape) for part, leaf in pairs]
        )


def _played(codes: Array, numbers: Array, end: Array, outputs: Array, points: Array) -> Array:
    """The registers `outputs`, each with a number for every point."""

    def carry_out(now: tuple[Array, Array]) -> tuple[Array, Array]:
        place, registers = now
        operation, *sources = row_at(codes, place)
        a, b, c = (
            jnp.where(source < 0, number, row_at(registers, source))
            for source, number in zip(sources, row_at(numbers, place), strict=True)
        )
        cheap = jnp.minimum(operation, len(_CHEAP) - 1)
        result = lax.select_n(cheap, *(applied(name, a.dtype, a, b, c) for name in _CHEAP))
        branch = operation - len(_CHEAP) + 1  # `switch` takes all below 0 for 0
        costly = (functools.partial(applied, name, a.dtype) for name in _COSTLY)
        result = lax.switch(branch, [lambda a, b, cheap: cheap, *costly], a, b, result)
        return place + 1, put_row(registers, result, place, 0)

    first = jnp.int32(len(points)), jnp.pad(points, ((0, REGISTERS - len(points)), (0, 0)))
    return whole.inner_loop(lambda now: now[0] < end, carry_out, first)[1][outputs]


# An operation of its own, so that a machine can take the tape's operations for its own.
_play = Primitive("play")
_play.def_abstract_eval(lambda *kinds: kinds[4].update(shape=(kinds[3].size, kinds[4].shape[1])))
mlir.register_lowering(_play, mlir.lower_fun(_played, multiple_results=False))
