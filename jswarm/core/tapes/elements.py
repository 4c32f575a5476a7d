"""Spelling out a program on small arrays as operations on single numbers.

An array is the places where its elements are kept, so moving them about takes no operation.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jswarm.core.kernels.flat import Flat
from jswarm.core.kernels.simple import ELEMENTWISE
from jswarm.core.tapes.moves import MOVES, moved
from jswarm.core.tracing.form import Block, Step

Places = np.ndarray
TRUTH = np.dtype(bool)


class Unfit(Exception):
    """The program is too large to spell out, or does what is not known here."""


class Elements:
    """Subclasses say where a constant is kept, and what becomes of an operation.

    Attributes:
        real: The dtype of points. Truth values are its 0 and 1.
        kinds: The shape and dtype of every slot.
        places: Those of the slots that have been spelled out.
    """

    def __init__(self, program: Flat, real: Any) -> None:
        self.real, self.kinds, self.data = np.dtype(real), program.kinds, dict(program.data)
        self.places: dict[int, Places] = {}
        if not all(isinstance(getattr(kind, "dtype", None), np.dtype) for kind in self.kinds):
            raise Unfit

    def constant(self, value: np.ndarray) -> Places:
        raise NotImplementedError

    def _operation(self, name: str, dtype: np.dtype, sources: list[Places]) -> Places:
        raise NotImplementedError

    def at(self, slot: int) -> Places:
        if slot not in self.places:
            self.places[slot] = self.constant(np.asarray(self.data[slot], self.kinds[slot].dtype))
        return self.places[slot]

    def read(self, block: Block, inputs: list[Places]) -> list[Places]:
        self.places.update(zip(block.inputs, inputs, strict=True))
        for step in block.steps:
            self._take(step)
        return list(map(self.at, block.outputs))

    def _take(self, step: Step) -> None:
        outputs = self._spelled(step, list(map(self.at, step.inputs)))
        self.places.update(zip(step.outputs, outputs, strict=True))

    def emit(self, name: str, *operands: Any, on: Any) -> Places:
        """An elementwise operation `on` a dtype. Its operands are places, or Python's numbers."""
        dtype = self.real if on == TRUTH else np.dtype(on)
        name = _LOGIC.get(name, name) if on == TRUTH else name
        if name in _REWRITTEN:
            return _REWRITTEN[name](functools.partial(self.emit, on=on), *operands)
        sources = [
            self.constant(np.asarray(each).astype(dtype)) if type(each) in (int, float) else each
            for each in operands
        ]
        if any(each.shape != sources[0].shape for each in sources):
            sources = list(np.broadcast_arrays(*sources))
        return self._operation(name, dtype, sources)

    def _spelled(self, step: Step, inputs: list[Places]) -> list[Places]:
        name, settings = step.name, step.params.values
        if name in MOVES:
            return moved(step, inputs)
        given = [self.kinds[slot].dtype for slot in step.inputs]
        made = self.kinds[step.outputs[0]].dtype
        if name == "convert_element_type":
            return [self.converted(inputs[0], given[0], made)]
        if name == "select_n":
            return [self._chosen(inputs[0], inputs[1:], given[0], made)]
        # A whole exponent, say, has rules of its own.
        if len(set(given)) != 1 or made not in (given[0], TRUTH) or len(step.outputs) > 1:
            raise Unfit
        if name in _FOLDS:
            return [self.folded(_FOLDS[name], inputs[0], settings["axes"], made)]
        if name == "dot_general":
            return [self._product(inputs[0], inputs[1], settings["dimension_numbers"], made)]
        if name == "integer_pow":
            return [self._power(inputs[0], settings["y"], made)]
        if name not in ELEMENTWISE and name != "clamp":
            raise Unfit
        return [self.emit(name, *inputs, on=given[0])]

    def converted(self, places: Places, given: np.dtype, made: np.dtype) -> Places:
        if made == TRUTH and given != TRUTH:
            return self.emit("ne", places, 0, on=given)
        if given == made or (given, made) == (TRUTH, self.real):
            return places
        return self.emit(f"to_{made}", places, on=given)

    def _chosen(self, which: Places, cases: list[Places], given: Any, made: Any) -> Places:
        chosen = cases[0]
        for number, case in enumerate(cases[1:], start=1):
            is_it = which if given == TRUTH else self.emit("ge", which, number, on=given)
            chosen = self.emit("select_n", is_it, chosen, case, on=made)
        return chosen

    def folded(self, name: str, places: Places, axes: tuple[int, ...], dtype: Any) -> Places:
        terms = np.moveaxis(places, axes, range(len(axes)))
        terms = terms.reshape(-1, *terms.shape[len(axes) :])
        total = functools.reduce(functools.partial(self.emit, name, on=dtype), terms)
        if name == "add" and len(terms) > 1 and dtype.kind == "f":
            return self.emit("add", total, 0, on=dtype)  # XLA's sum is never −0
        return np.asarray(total)

    def _product(self, first: Places, second: Places, numbers: Any, dtype: Any) -> Places:
        summed, paired = numbers
        if paired[0]:
            raise Unfit
        count = len(summed[0])
        first, second = map(np.moveaxis, (first, second), summed, [range(count)] * 2)
        left = np.expand_dims(first, tuple(range(first.ndim, first.ndim + second.ndim - count)))
        right = np.expand_dims(second, tuple(range(count, first.ndim)))
        terms = self.emit("mul", left, right, on=dtype)
        return self.folded("add", terms, tuple(range(count)), dtype)

    def _power(self, base: Places, exponent: int, dtype: Any) -> Places:
        if exponent < 0:
            return self.emit("div", 1, self._power(base, -exponent, dtype), on=dtype)
        if exponent < 2:
            return base if exponent else self.constant(np.ones(base.shape, dtype))
        rest = self._power(self.emit("mul", base, base, on=dtype), exponent // 2, dtype)
        return self.emit("mul", base, rest, on=dtype) if exponent % 2 else rest


_FOLDS = {f"reduce_{name}": name for name in ("and", "max", "min", "or")}
_FOLDS |= {"reduce_sum": "add", "reduce_prod": "mul"}
_LOGIC = {"add": "max", "and": "min", "not": "is_zero", "or": "max", "xor": "ne"}
_REWRITTEN: dict[str, Callable[..., Places]] = {
    "clamp": lambda emit, least, a, most: emit("min", emit("max", a, least), most),
    "copy": lambda emit, a: a,
    "ge": lambda emit, a, b: emit("le", b, a),
    "gt": lambda emit, a, b: emit("lt", b, a),
    "is_finite": lambda emit, a: emit("lt", emit("abs", a), np.inf),
    "is_zero": lambda emit, a: emit("eq", a, 0),
    "logistic": lambda emit, a: emit("div", 1, emit("add", 1, emit("exp", emit("neg", a)))),
    "ne": lambda emit, a, b: emit("not", emit("eq", a, b), on=TRUTH),
    "neg": lambda emit, a: emit("mul", a, -1),
    "square": lambda emit, a: emit("mul", a, a),
}
