"""Adding an objective's tape to a machine's code, so that the rest need not be assembled again."""

from typing import NamedTuple

import numpy as np

from jswarm.core.tapes.elements import Places
from jswarm.core.tapes.machine import INDEX, LANES, Code, Machine
from jswarm.core.tapes.tape import OPERATIONS, Tape


class Splice(NamedTuple):
    """A passage that plays a tape, with a point in each lane.

    Attributes:
        passage: Its number.
        tape: Where the fields of the tape lie in the memory.
        dimension: How many registers hold the points.
        registers: A row of addresses for each.
        results: The same for each output.
    """

    passage: int
    tape: Tape
    dimension: int
    registers: Places
    results: Places

    @property
    def longest(self) -> int:
        """The most instructions that it can have."""
        return len(self.registers) + len(self.results)

    def write(self, machine: Machine, code: Code, first: int) -> None:
        """Put its instructions into `code`, whose memory has the tape, from number `first` on."""
        tape, registers, memory = self.tape, self.registers, code.memory
        used = np.s_[self.dimension : int(memory[tape.end])]
        codes = machine.values(memory[tape.codes[used]], INDEX)
        operations = np.array([machine.number(name, machine.real) for name in OPERATIONS])
        sources = codes[:, 1:]
        operands = np.where(sources[..., None] < 0, tape.numbers[used, :, None], registers[sources])
        moves = np.full(len(self.results), machine.number("move", INDEX))
        listed = np.block(
            [
                [operations[codes[:, :1]], registers[used, :1], operands.reshape(-1, 3 * LANES)],
                [moves[:, None], self.results[:, :1], np.tile(registers[memory[tape.outputs]], 3)],
            ]
        )
        code.instructions[first : first + len(listed)] = listed
        code.passages[self.passage, :2] = first, first + len(listed)
