"""Writing a function of one point on a tape, if it is small and all of it is known here."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.core.kernels.flat import Flat
from jswarm.core.tapes.elements import TRUTH, Elements, Places, Unfit
from jswarm.core.tapes.moves import MOVES, moved
from jswarm.core.tapes.tape import OPERATIONS, REGISTERS, Tape
from jswarm.core.tracing import form
from jswarm.core.tracing.form import Block, Step

# With how many of their inputs hold the elements. The others must be constants.
_INDEXED = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
# XLA merges these with what makes their operands, and so may avoid an overflow that a tape has.
_MERGED: dict[str, tuple[tuple[str, ...], ...]] = {
    **dict.fromkeys(("log", "pow"), (("exp",), ("pow",))),
    **dict.fromkeys(("mul", "div"), (("exp", "exp"),)),
}


def recorded(function: Callable[[Any], Any], dimension: int, dtype: Any) -> Tape | None:
    """The tape of a function of a vector, whose data are concrete; None if it cannot have one."""
    point = jax.ShapeDtypeStruct((dimension,), dtype)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(point)
    if traced.effects or any(
        leaf.dtype != dtype or not leaf.size for leaf in jax.tree.leaves(shapes)
    ):
        return None
    program = Flat(traced)
    try:
        recorder = _Recorder(program, dimension, dtype)
        results = recorder.read(program.block, [np.arange(dimension, dtype=np.int32)])
        outputs = list(map(recorder.in_registers, results))
    except Unfit:
        return None
    return recorder.tape(jax.tree.unflatten(jax.tree.structure(shapes), outputs))


class _Recorder(Elements):
    """A place is a register, or −1 − the number of a constant."""

    def __init__(self, program: Flat, dimension: int, dtype: Any) -> None:
        super().__init__(program, dtype)
        self._end, self._constants = dimension, np.zeros(1, dtype)
        self._codes = np.zeros((REGISTERS, 1 + 3), np.int32)

    def tape(self, outputs: Any) -> Tape:
        numbers = self._constants[np.maximum(-1 - self._codes[:, 1:], 0)]
        return Tape(np.maximum(self._codes, -1), numbers, np.int32(self._end), outputs)

    def in_registers(self, places: Places) -> Places:
        return places if (places >= 0).all() else self.emit("select_n", 0, places, on=self.real)

    def constant(self, value: np.ndarray) -> Places:
        first = len(self._constants)
        self._constants = np.append(self._constants, value.astype(self.real))
        return np.asarray(-1 - np.arange(first, first + value.size, dtype=np.int32)).reshape(
            value.shape
        )

    def _take(self, step: Step) -> None:
        given, made = (
            [self.kinds[slot] for slot in slots] for slots in (step.inputs, step.outputs)
        )
        if step.blocks or not all(0 < kind.size <= REGISTERS for kind in (*given, *made)):
            raise Unfit
        is_cast = step.name in ("convert_element_type", "dot_general") and made[0].dtype != TRUTH
        if is_cast and any(kind.dtype == TRUTH for kind in given):
            raise Unfit  # XLA may take False times NaN for 0
        if all(slot in self.data for slot in step.inputs):
            results = _computed(step, list(map(self._known, step.inputs)))
            self.data.update(zip(step.outputs, results, strict=True))
        elif any(kind.dtype not in (self.real, TRUTH) for kind in made):
            raise Unfit
        else:
            super()._take(step)

    def _known(self, slot: int) -> np.ndarray:
        return np.asarray(self.data[slot], self.kinds[slot].dtype)

    def _spelled(self, step: Step, inputs: list[Places]) -> list[Places]:
        if (count := _INDEXED.get(step.name)) is None:
            return super()._spelled(step, inputs)
        if not all(slot in self.data for slot in step.inputs[count:]):
            raise Unfit
        if step.params.values.get("fill_value") is not None:
            settings = step.params.values | {"fill_value": REGISTERS}
            step = step._replace(params=step.params.by_identity(settings))
        (places,) = _computed(step, [*inputs[:count], *map(self._known, step.inputs[count:])])
        if ((places >= REGISTERS) | (places < -len(self._constants))).any():
            raise Unfit  # an index was out of range
        return [places]

    def _operation(self, name: str, dtype: np.dtype, sources: list[Places]) -> Places:
        start, self._end = self._end, self._end + sources[0].size
        if name not in OPERATIONS or self._end > REGISTERS:
            raise Unfit
        if any(all(map(self._come_from, makers, sources)) for makers in _MERGED.get(name, ())):
            raise Unfit
        self._codes[start : self._end, 0] = OPERATIONS.index(name)
        for column, source in enumerate(sources, start=1):
            self._codes[start : self._end, column] = source.ravel()
        return np.arange(start, self._end, dtype=np.int32).reshape(sources[0].shape)

    def _come_from(self, name: str, places: Places) -> bool:
        return bool((self._codes[places[places >= 0], 0] == OPERATIONS.index(name)).any())


def _computed(step: Step, arrays: list[np.ndarray]) -> list[np.ndarray]:
    if step.name in MOVES:
        return moved(step, arrays)
    return list(map(np.asarray, form.run(Block(step.inputs, (step,), step.outputs), {}, *arrays)))
