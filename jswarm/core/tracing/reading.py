"""Reading a jaxpr into steps and data.

Arrays and numbers become data wherever they are: in the closure, in a jitted helper, in the body of
a loop. An operation that is not known here stays whole, and what it holds is part of the form.
"""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import new_jaxpr_eqn, no_effects, primitives

from jswarm.core import per_run
from jswarm.core.tracing import form, params
from jswarm.core.tracing.form import Block, Form, Slots, Step
from jswarm.core.tracing.params import Opaque, Params
from jswarm.core.tracing.reader import CALLS, RULES, Reader
from jswarm.core.tracing.tickets import Relay, Ticket

_CALLBACKS = {"pure_callback", "io_callback", "debug_callback"}
# What costs nothing once fused, and so is not worth doing in advance.
RECASTS = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose"}
_FREE = RECASTS | {"iota", "dynamic_slice", "window", "constant"}
_LARGEST_GROWTH = 4096  # elements, of a result made in advance over those of its inputs
# What XLA computes much faster when it knows the operand.
_EXPONENTS = (-1, -0.5, 0, 0.5, 1, 2, 3)
_ON_KNOWN_INTEGERS = ("div", "rem", "shift_", "dynamic_")

_lowered: weakref.WeakKeyDictionary[Any, dict[Any, str | None]] = weakref.WeakKeyDictionary()


class Reading(Reader):
    """One trace of a function.

    Args:
        traced: Its jaxpr, whose last inputs are `given`.
        given: Data that it takes as arguments.
        derivatives: Whether it may be differentiated, or outlive the call. It then keeps its own
            derivative rules and callbacks.
        thorough: Whether to lower unknown operations to compare them, or go by their identity.

    Attributes:
        block: Its steps, but for those that are worth doing in advance.
        fixed: The steps that depend on data alone, and on none that differ between runs.
        data: The values of the slots that no step writes.
        ticket: Keeps its callbacks within reach, if it has any.
    """

    def __init__(
        self, traced: Any, given: Sequence[Any], derivatives: bool, thorough: bool
    ) -> None:
        super().__init__()
        self._derivatives, self._thorough = derivatives, thorough
        self._usual = new_jaxpr_eqn([], [], primitives.neg_p, {}, no_effects).ctx
        self._literals: dict[int, Any] = {}
        self._is_fixed: set[int] = set()
        self._in_advance: set[int] = set()
        self.ticket_slot: Slots = ()
        self.fixed: list[Step] = []
        self.data: dict[int, Any] = {}
        self.ticket: Ticket | None = None
        variables, steps = traced.jaxpr.invars, list[Step]()
        inputs = self._slots(variables[: len(variables) - len(given)])
        held = [
            self._hold(a, v.aval, steps)
            for a, v in zip(given, variables[len(inputs) :], strict=True)
        ]
        outputs = self._read(traced, [*inputs, *held], steps)
        self.block = Block(inputs, tuple(steps), outputs)

    def split(self) -> tuple[Form, list[Any]]:
        """The form and its data. What depends on data alone is computed now, and once."""
        wanted = set(self.block.outputs)
        block = self.block._replace(steps=form.needed(self.block.steps, wanted))
        data = self.data
        if early := tuple(sorted(wanted & self._in_advance)):
            sources = set(early)
            prelude = Block((), form.needed(self.fixed, sources), early)
            data = data | dict(
                zip(early, form.replay(*form.packed(prelude, sources, data)), strict=True)
            )
        return form.packed(block, wanted, data)

    def _hold(self, value: Any, kind: Any, steps: list[Step]) -> int:
        if isinstance(value, jax.Ref):
            return self._of_reference(value, kind, steps)
        if isinstance(value, np.ndarray | np.generic | int | float | complex):
            with np.errstate(over="ignore"):
                value = np.asarray(value).astype(kind.dtype, copy=False)
            if value.dtype != jax.dtypes.canonicalize_dtype(value.dtype):  # jit would narrow it
                return self._constant(value, kind, steps)
        slot = len(self.kinds)
        self.kinds.append(kind)
        self.data[slot] = value
        if not per_run.is_marked(value):
            self._is_fixed.add(slot)
        return slot

    def _literal(self, atom: Any, steps: list[Step]) -> int:
        slot = self._hold(atom.val, atom.aval, steps)
        if slot in self.data and not np.ndim(atom.val):
            self._literals[slot] = self.data[slot]
        return slot

    def _of_reference(self, reference: Any, kind: Any, steps: list[Step]) -> int:
        """A mutable array is data as it is now."""
        held = self._hold(reference[...], kind.inner_aval, steps)
        self.kinds.append(kind)
        steps.append(Step(form.reference, (held,), (len(self.kinds) - 1,), _NONE))
        return len(self.kinds) - 1

    def _constant(self, value: Any, kind: Any, steps: list[Step]) -> int:
        self.kinds.append(kind)
        self._add(Step(form.constant, (), (len(self.kinds) - 1,), Params.of(value=value)), steps)
        return len(self.kinds) - 1

    def _equation(self, equation: Any, inputs: Slots, steps: list[Step], where: Any) -> Slots:
        name, settings = equation.primitive.name, equation.params
        body = CALLS.get(name) or (None if self._derivatives else RULES.get(name))
        if body in settings:
            return self._read(settings[body], inputs, steps)
        context = None if equation.ctx is self._usual else equation.ctx
        if any(_needs_x64(atom.aval) for atom in (*equation.invars, *equation.outvars)):
            context = _WITH_X64
        outputs = self._slots(equation.outvars)
        step = Step(equation.primitive, inputs, outputs, _NONE, (), bool(equation.effects), context)
        if nested := self._nested(equation, step):
            steps.append(nested)
        elif name in _CALLBACKS and not self._derivatives:
            steps.append(self._relayed(settings, step))
        elif name == "slice" and inputs[0] in self._is_fixed and not settings["strides"]:
            self._add(self._window(settings["start_indices"], step), steps)
        else:
            step = step._replace(inputs=self._operands(name, inputs, steps))
            try:
                self._add(step._replace(params=Params.of(**settings)), steps)
            except Opaque:
                steps.append(step._replace(params=self._opaque(equation, *where)))
        return outputs

    def _add(self, step: Step, steps: list[Step]) -> None:
        if not step.has_effects and self._is_fixed.issuperset(step.inputs):
            self.fixed.append(step)
            self._is_fixed.update(step.outputs)
            taken, made = (
                [math.prod(getattr(self.kinds[slot], "shape", ())) for slot in slots]
                for slots in (step.inputs, step.outputs)
            )
            is_costly = step.name not in _FREE and max(taken + made, default=0) > 1
            if is_costly and step.context is None and sum(made) <= sum(taken) + _LARGEST_GROWTH:
                self._in_advance.update(step.outputs)
                return
        steps.append(step)

    def _operands(self, name: str, inputs: Slots, steps: list[Step]) -> Slots:
        def operand(place: int, slot: int) -> int:
            if (value := self._literals.get(slot)) is None:
                return slot
            is_exponent = (name, place) == ("pow", 1) and value in _EXPONENTS
            is_structure = value.dtype.kind in "iu" and name.startswith(_ON_KNOWN_INTEGERS)
            if is_exponent or is_structure or value.dtype == bool:
                return self._constant(value, self.kinds[slot], steps)
            return slot

        return tuple(map(operand, range(len(inputs)), inputs))

    def _window(self, starts: Sequence[int], step: Step) -> Step:
        """`rows[3]` has the form of `rows[4]`."""
        sizes = self.kinds[step.outputs[0]].shape
        places = [self._hold(start, _INDEX, []) for start in starts]
        inputs = (*step.inputs, *places)
        return step._replace(operation=form.window, inputs=inputs, params=Params.of(sizes=sizes))

    def _relayed(self, settings: dict[str, Any], step: Step) -> Step:
        """Callbacks are data too. Equinox, for one, makes new ones each time that it is traced."""
        if self.ticket is None:
            self.ticket = Ticket([])
            self.ticket_slot = (self._hold(self.ticket.number, _INDEX, []),)
        relay = Relay(len(self.ticket.held))
        self.ticket.held.append(settings["callback"])
        relayed = Params.by_identity(settings | {"callback": relay})
        return step._replace(inputs=self.ticket_slot + step.inputs, params=relayed)

    def _opaque(self, equation: Any, program: Any, place: int) -> Params:
        known, entry = _lowered.setdefault(program, {}), (place, self._derivatives)
        if self._thorough and entry not in known:
            operation = functools.partial(form.bind, equation.primitive, equation.params)
            kinds = [atom.aval for atom in equation.invars]
            known[entry] = params.lowered(
                lambda *a: operation(*a),
                kinds,
                self._derivatives,
                params.has_batching_rule(equation),
            )
        if self._thorough and known[entry]:
            return Params(equation.params, known[entry])
        return Params.by_identity(equation.params)


class _WithX64:
    """The context of a step in which the function has turned x64 on for itself."""

    manager = property(lambda _: jax.enable_x64())


def _needs_x64(kind: Any) -> bool:
    return getattr(kind, "dtype", None) in _WIDE and not jax.enable_x64.value


_WIDE = frozenset(map(np.dtype, ["float64", "int64", "uint64", "complex128"]))
_WITH_X64 = _WithX64()
_NONE = Params.of()
_INDEX = jax.ShapeDtypeStruct((), np.int32)
