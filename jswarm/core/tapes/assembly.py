"""Turning a flat program, with its loops, branches and indices, into a machine's code."""

import functools
import itertools
from typing import Any

import numpy as np
from jax import lax

from jswarm.core.kernels.flat import Flat
from jswarm.core.kernels.simple import names
from jswarm.core.tapes import indexing
from jswarm.core.tapes.elements import TRUTH, Elements, Places, Unfit
from jswarm.core.tapes.listing import Listing, Passage
from jswarm.core.tapes.machine import INDEX, LANES, UNSIGNED, Machine
from jswarm.core.tapes.splices import Splice
from jswarm.core.tapes.tape import REGISTERS, Tape
from jswarm.core.tracing.form import Step

_UNCHANGED = names("hint optimization_barrier xla_metadata_value")
_LARGEST = 2**13  # elements of an array
_LONGEST_SCAN = 32


class Assembly(Elements):
    """A place is an address.

    Attributes:
        listing: The code so far.
        splices: Where it plays a tape.
    """

    def __init__(self, program: Flat, machine: Machine) -> None:
        super().__init__(program, machine.real)
        self.listing, self.splices = Listing(machine), list[Splice]()
        if not all(kind.size <= _LARGEST and machine.holds(kind.dtype) for kind in self.kinds):
            raise Unfit

    def constant(self, value: np.ndarray) -> Places:
        return self.listing.constant(value)

    def variables(self, slots: tuple[int, ...]) -> list[Places]:
        """Arrays like those of the slots, one after the other."""
        kinds = [self.kinds[slot] for slot in slots]
        ends = list(itertools.accumulate((kind.size for kind in kinds), initial=0))
        parts = np.split(self.listing.variable(ends[-1]), ends[1:])
        return [part.reshape(kind.shape) for part, kind in zip(parts, kinds, strict=False)]

    def _operation(self, name: str, dtype: np.dtype, sources: list[Places]) -> Places:
        return self.listing.write(self.listing.machine.number(name, dtype), sources)

    def converted(self, places: Places, given: np.dtype, made: np.dtype) -> Places:
        if {given, made} == {INDEX, UNSIGNED}:
            return places
        return super().converted(places, given, made)

    def _spelled(self, step: Step, inputs: list[Places]) -> list[Places]:
        settings, made = step.params.values, self.kinds[step.outputs[0]]
        given = self.kinds[step.inputs[0]].dtype if inputs else None
        if not all(each.size for each in inputs):
            raise Unfit
        match step.name:
            case name if name in _UNCHANGED:
                return inputs
            case "bitcast_convert_type" if inputs[0].shape == made.shape:
                return inputs
            case "never":
                return [self.constant(np.zeros(made.shape, bool))]
            case "iota":
                return [self.constant(np.indices(made.shape, made.dtype)[settings["dimension"]])]
            case "sign" if given == INDEX:
                return [self.emit("clamp", -1, inputs[0], 1, on=INDEX)]
            case "round" if settings["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
                return [self.emit("round_to_even", inputs[0], on=given)]
            case "polynomial":
                return [self._polynomial(inputs[0], inputs[1:], given)]
            case "cumsum" if not settings["reverse"]:
                terms = np.moveaxis(inputs[0], settings["axis"], 0)
                sums = itertools.accumulate(terms, functools.partial(self.emit, "add", on=given))
                return [np.stack(list(sums), settings["axis"])]
            case "arg_least" | "argmin" | "argmax":
                (axis,) = settings.get("axes") or [settings["axis"]]
                name = "max" if step.name == "argmax" else "min"
                return [
                    self.converted(self._first(name, inputs[0], axis, given), INDEX, made.dtype)
                ]
            case "gather" | "dynamic_slice":
                return [self._gathered(step, inputs[0], inputs[1:])]
            case "dynamic_update_slice":
                return [self._scattered(step, inputs[0], inputs[2:], inputs[1])]
            case "scatter" if settings["update_jaxpr"] is None:
                return [self._scattered(step, inputs[0], inputs[1:2], inputs[2])]
            case "switch":
                return self._branched(step, inputs[0])
            case "while_loop":
                return self._looped(step, inputs)
            case "scan" if settings["length"] <= _LONGEST_SCAN:
                return self._unrolled(step, inputs)
            case "play":
                return [self._spliced(*inputs)]
        return super()._spelled(step, inputs)

    def _polynomial(self, x: Places, coefficients: list[Places], dtype: Any) -> Places:
        def horner(total: Places, coefficient: Places) -> Places:
            return self.emit("add", self.emit("mul", total, x, on=dtype), coefficient, on=dtype)

        return functools.reduce(horner, reversed(coefficients))

    def _first(self, extreme: str, values: Places, axis: int, dtype: Any) -> Places:
        """The index of the first NaN, or else of the first that is extreme."""
        values = np.moveaxis(values, axis, 0)
        is_it = self.emit("eq", values, self.folded(extreme, values, (0,), dtype), on=dtype)
        if dtype.kind == "f":
            is_it = self.emit("or", is_it, self.emit("ne", values, values, on=dtype), on=TRUTH)
        numbers = self.constant(np.indices(values.shape, INDEX)[0])
        numbers = self.emit("select_n", is_it, len(values), numbers, on=INDEX)
        return self.folded("min", numbers, (0,), INDEX)

    def _gathered(self, step: Step, array: Places, indices: list[Places]) -> Places:
        flat, inside = indexing.windows(self, step, indices)
        load = self.listing.machine.number("load", INDEX)
        address = self.emit("add", flat, self.listing.table(array), on=INDEX)
        values = self.listing.write(load, [self.emit("load", address, on=INDEX)], reads=array)
        if inside is None:
            return values
        dtype = self.kinds[step.outputs[0]].dtype
        filling = self.constant(np.asarray(step.params.values["fill_value"], dtype))
        return self.emit("select_n", inside, filling, values, on=dtype)

    def _scattered(self, step: Step, array: Places, indices: list[Places], new: Places) -> Places:
        """Into a copy, whose last word takes what is left out."""
        flat, inside = indexing.windows(self, step, indices)
        if inside is not None:
            flat = self.emit("select_n", inside, array.size, flat, on=INDEX)
        copy = self.listing.variable(array.size + 1)
        addresses = self.emit("add", flat, int(copy[0]), on=INDEX)
        self.listing.assign(copy[:-1], array.ravel(), self.listing.open[-1])
        for store in zip(addresses.flat, new.flat, strict=True):
            self.listing.open[-1].store = store
            self._go_on()
        return copy[:-1].reshape(array.shape)

    def _go_on(self, *passages: Passage) -> Passage:
        """Open a passage, to which these lead, or else the present one."""
        following = self.listing.passage()
        for passage in passages or self.listing.open[-1:]:
            passage.following = self._label(following)
        self.listing.open[-1] = following
        return following

    def _label(self, passage: Passage) -> Places:
        return self.constant(np.array(passage.number, INDEX))

    def _branched(self, step: Step, index: Places) -> list[Places]:
        listing, ends = self.listing, []
        starts = [listing.passage() for _ in step.blocks]
        index = self.emit("clamp", 0, index, len(starts) - 1, on=INDEX)
        listing.open[-1].following = self.emit("add", index, starts[0].number, on=INDEX)
        for block, start in zip(step.blocks, starts, strict=True):
            listing.open[-1] = start
            ends.append((self.read(block, []), listing.open[-1]))
        joined = self.variables(step.outputs)
        for outputs, passage in ends:
            listing.assign(_joined(joined), _joined(outputs), passage)
        self._go_on(*(passage for _, passage in ends))
        return joined

    def _looped(self, step: Step, first: list[Places]) -> list[Places]:
        listing, (goes_on, body) = self.listing, step.blocks
        listing.open.append(listing.open[-1])
        carried = self.variables(step.outputs)
        listing.assign(variable := _joined(carried), _joined(first), listing.open[-1])
        head = self._go_on()
        (is_on,) = self.read(goes_on, carried)
        tested, inside, after = listing.open[-1], listing.passage(), listing.passage()
        tested.following = self.emit("select_n", is_on, after.number, inside.number, on=INDEX)
        listing.open[-1] = inside
        new = _joined(self.read(body, carried))
        if (is_in_the_way := np.isin(new, variable) & (new != variable)).any():
            new[is_in_the_way] = self.emit("move", new[is_in_the_way], on=INDEX)
        listing.assign(variable, new, listing.open[-1])
        listing.open.pop().following = self._label(head)
        listing.open[-1] = after
        return carried

    def _unrolled(self, step: Step, inputs: list[Places]) -> list[Places]:
        count, length, reverse = (
            step.params.values[name] for name in ("carried", "length", "reverse")
        )
        if len(step.outputs) > count:
            raise Unfit
        for place in range(length)[:: -1 if reverse else 1]:
            entries = (np.asarray(array[place]) for array in inputs[count:])
            inputs[:count] = self.read(step.blocks[0], [*inputs[:count], *entries])
        return inputs[:count]

    @functools.cached_property
    def _registers(self) -> Places:
        return self.listing.variable(REGISTERS * LANES).reshape(-1, LANES)

    def _spliced(self, *inputs: Places) -> Places:
        """For each `LANES` of the points, a passage that is filled once the tape is known."""
        codes, numbers, end, outputs, points = inputs
        count, results = points.shape[1], []
        for first in range(0, count, LANES):
            given = points.take(range(first, first + LANES), axis=1, mode="clip")
            registers = np.concatenate([given, self._registers[len(given) :]])
            results.append(self.listing.variable(len(outputs) * LANES).reshape(-1, LANES))
            tape = Tape(codes, numbers, end, outputs)
            self.splices.append(
                Splice(self._go_on().number, tape, len(given), registers, results[-1])
            )
        self._go_on()
        return np.hstack(results)[:, :count]


def _joined(arrays: list[Places]) -> Places:
    return np.concatenate([np.zeros(0, INDEX), *(array.ravel() for array in arrays)])
