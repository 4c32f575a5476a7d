"""A traced function that a machine runs, in place of code of its own from XLA."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.core.kernels.flat import Flat
from jswarm.core.tapes.assembly import Assembly
from jswarm.core.tapes.elements import Unfit
from jswarm.core.tapes.machine import INSTRUCTIONS, Code, Machine


class Interpreted:
    """Raises `Unfit` if the machine cannot run it.

    Args:
        traced: A closed jaxpr.
        shapes: The pytree of its outputs.
        machine: What is to run it.
    """

    def __init__(self, traced: Any, shapes: Any, machine: Machine) -> None:
        if traced.effects:
            raise Unfit
        program = Flat(traced)
        assembly = Assembly(program, machine)
        self._machine, self._shapes, self._splices = machine, shapes, assembly.splices
        self._kinds = [program.kinds[slot] for slot in program.block.inputs]
        self._inputs = assembly.variables(program.block.inputs)
        self._outputs = assembly.read(program.block, self._inputs)
        self._code, self._length = assembly.listing.code()
        if self._length + sum(splice.longest for splice in self._splices) > INSTRUCTIONS:
            raise Unfit

    def __call__(self, run: Callable[[Code], Any], *arguments: Any) -> Any:
        """Its outputs, in NumPy. `run` is the machine's, compiled."""
        machine, code, first = self._machine, Code(*map(np.copy, self._code)), self._length
        leaves = jax.tree.leaves(arguments)
        for places, kind, leaf in zip(self._inputs, self._kinds, leaves, strict=True):
            code.memory[places] = machine.words(np.asarray(leaf, kind.dtype))
        for splice in self._splices:
            splice.write(machine, code, first)
            first += splice.longest
        memory = np.asarray(run(code))
        shapes, structure = jax.tree.flatten(self._shapes)
        pairs = zip(self._outputs, shapes, strict=True)
        return jax.tree.unflatten(
            structure, [machine.values(memory[at], like.dtype) for at, like in pairs]
        )
