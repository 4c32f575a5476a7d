"""A machine that XLA compiles once, and that then runs any small program.

An instruction does one operation on `LANES` sets of operands, from anywhere in the memory, and
writes a row of results. A passage is some instructions, then one store, and then a jump.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jswarm.core.kernels import whole
from jswarm.core.kernels.simple import names
from jswarm.core.rows import row_at
from jswarm.core.tapes import tape
from jswarm.core.tapes.elements import TRUTH, Unfit
from jswarm.core.tapes.operations import applied, arity

LANES = 8
ADDRESS = np.dtype(np.uint16)  # any of which is in the memory, so none need be checked
WORDS = 2**16
INSTRUCTIONS, PASSAGES = 12_000, 1024
INDEX, UNSIGNED = np.dtype(np.int32), np.dtype(np.uint32)

# These take words as they are. `load` reads the words at some addresses.
_UNTYPED = ("move", "load", "select_n")
_ON_REALS = {*tape.OPERATIONS, *names("ceil nextafter rem round round_to_even sign")} - {*_UNTYPED}
_ON_ANY_FLOATS = names("add div le lt mul sqrt sub")  # for draws and constants of the other width
_SIGNLESS = names("add and eq mul or shift_left shift_right_logical sub xor")
_SIGNED = names("div le lt max min rem shift_right_arithmetic")


class Code(NamedTuple):
    """What the machine is given.

    Attributes:
        instructions: For each, its operation, the address of its row, and those of its operands.
        passages: For each, its first instruction and its end, and then three addresses: of where
            to store, of what, and of the next passage's number. Number 0 is the way out.
        memory: Words, with a row to spare.
    """

    instructions: Any
    passages: Any
    memory: Any


class Machine(NamedTuple):
    """For points of the dtype `real`, in words that hold any number that JAX may use."""

    real: np.dtype
    word: np.dtype

    @classmethod
    def of(cls, real: Any) -> "Machine":
        return cls(np.dtype(real), np.dtype(jax.dtypes.canonicalize_dtype(np.uint64)))

    def blank(self) -> Code:
        return Code(
            np.zeros((INSTRUCTIONS, 2 + 3 * LANES), ADDRESS),
            np.zeros((PASSAGES, 5), ADDRESS),
            np.zeros(WORDS + LANES, self.word),
        )

    def holds(self, dtype: np.dtype) -> bool:
        return dtype == TRUTH or (dtype.kind in "fiu" and 4 <= dtype.itemsize <= self.word.itemsize)

    def words(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(self.real) if values.dtype == TRUTH else values
        return values.view(f"u{values.itemsize}").astype(self.word)

    def values(self, words: np.ndarray, dtype: np.dtype) -> np.ndarray:
        if dtype == TRUTH:
            return np.asarray(words != 0)
        return np.asarray(words).astype(f"u{dtype.itemsize}").view(dtype)

    def number(self, name: str, dtype: np.dtype) -> int:
        """That of an operation on a dtype. Raises `Unfit` if the machine has none such."""
        dtype = INDEX if dtype == UNSIGNED and name in _SIGNLESS else dtype
        key = name, self.word if name in _UNTYPED else dtype
        if key not in _operations(self):
            raise Unfit
        return _operations(self)[key]

    def run(self, code: Code) -> Array:
        """The memory after the program, which begins with passage 1."""

        def carry_out(now: tuple[Array, Array]) -> tuple[Array, Array]:
            place, memory = now
            operation, address = row_at(code.instructions, place)[:2].astype(INDEX)
            now_at = code.instructions, place, memory
            branches = [functools.partial(self._result, *each) for each in _operations(self)]
            row = lax.switch(operation, branches, _operand(0, *now_at), *now_at)
            return place + 1, _store(memory, row, address)

        def follow(now: tuple[Array, Array]) -> tuple[Array, Array]:
            first, end, where, what, following = row_at(code.passages, now[0]).astype(INDEX)
            _, memory = lax.while_loop(lambda now: now[0] < end, carry_out, (first, now[1]))
            stored = lax.optimization_barrier((row_at(memory, what)[None], row_at(memory, where)))
            memory = _store(memory, stored[0], stored[1].astype(INDEX))
            return row_at(memory, following).astype(INDEX), memory

        return whole.inner_loop(lambda now: now[0] > 0, follow, (jnp.int32(1), code.memory))[1]

    def _result(self, name: str, dtype: np.dtype, first: Array, *now_at: Array) -> Array:
        """Operands are fetched one word at a time, so each operation fetches only its own."""
        if name in ("move", "load"):
            return first if name == "move" else _load(now_at[2], first.astype(ADDRESS))
        words = first, *(_operand(number, *now_at) for number in range(1, arity(name)))
        narrowed = (lax.convert_element_type(each, f"u{dtype.itemsize}") for each in words)
        operands = (lax.bitcast_convert_type(each, dtype) for each in narrowed)
        result = applied(name, self.real, *operands)
        result = lax.bitcast_convert_type(result, f"u{result.dtype.itemsize}")
        return lax.convert_element_type(result, self.word)


@functools.cache
def _operations(machine: Machine) -> dict[tuple[str, np.dtype], int]:
    """All that the default needs, numbered."""
    size = machine.word.itemsize
    reals, wholes = ({np.dtype(f"{kind}4"), np.dtype(f"{kind}{size}")} for kind in "fi")
    known = {(name, machine.word) for name in _UNTYPED} | {("rem", UNSIGNED)}
    known |= {(name, machine.real) for name in _ON_REALS}
    known |= {*itertools.product(_ON_ANY_FLOATS, reals)}
    known |= {*itertools.product(_SIGNLESS | _SIGNED, wholes)}
    known |= {(f"to_{made}", given) for given, made in itertools.permutations(reals | wholes, 2)}
    return {each: number for number, each in enumerate(sorted(known, key=str))}


@functools.partial(jax.jit, static_argnums=0)
def _operand(number: int, instructions: Array, place: Array, memory: Array) -> Array:
    corner = place, np.int32(2 + number * LANES)
    addresses = lax.dynamic_slice(instructions, corner, (1, LANES), allow_negative_indices=False)
    return _load(memory, addresses[0])


def _load(memory: Array, addresses: Array) -> Array:
    where = memory.at[addresses.astype(INDEX)]
    return where.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _store(memory: Array, words: Array, address: Array) -> Array:
    return lax.dynamic_update_slice(memory, words, (address,), allow_negative_indices=False)
