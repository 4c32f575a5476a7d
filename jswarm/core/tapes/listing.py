"""A machine's code as it is being written: where words lie, and which share an instruction."""

import collections
import dataclasses
import itertools
from typing import Any

import numpy as np

from jswarm.core.tapes.elements import Places, Unfit
from jswarm.core.tapes.machine import INDEX, INSTRUCTIONS, LANES, PASSAGES, WORDS, Code, Machine

_NOWHERE = 0  # the address of a word that is 0, and stays so if it is stored at itself
_CONSTANTS = 4096  # words. They come first, so that they hold no instruction back


@dataclasses.dataclass
class _Instruction:
    operation: int
    address: int
    operands: list[Any]


@dataclasses.dataclass
class Passage:
    """Its `store` and `following` are addresses, as in `Code`."""

    number: int
    instructions: list[_Instruction] = dataclasses.field(default_factory=list)
    with_room: Any = dataclasses.field(default_factory=lambda: collections.defaultdict(list))
    store: tuple[Any, Any] = (_NOWHERE, _NOWHERE)
    following: Any = _NOWHERE


class Listing:
    """Each result has a word of its own, beyond those of its operands.

    So within a passage, instructions may run in the order of their addresses. Only `assign`
    overwrites a word, which nothing later in that passage may read.

    Attributes:
        open: The passage before each loop that is being written, and lastly the present one.
    """

    def __init__(self, machine: Machine) -> None:
        self.machine, self._passages = machine, [Passage(0)]
        self._constants = {0: _NOWHERE}
        self._tables: dict[bytes, int] = {}
        self._image = np.zeros(WORDS + LANES, machine.word)
        self._depths = [0] * (WORDS // LANES)  # of each row: in how many loops it changes
        self._constants_end, self._end = 1, _CONSTANTS
        self.open = [self.passage()]

    def passage(self) -> Passage:
        self._passages.append(Passage(len(self._passages)))
        return self._passages[-1]

    def constant(self, values: np.ndarray) -> Places:
        words = self.machine.words(values).ravel().tolist()
        for word in words:
            if word not in self._constants:
                self._constants[word] = self.table(np.array([word], self.machine.word))
        return np.array([self._constants[word] for word in words], INDEX).reshape(values.shape)

    def table(self, words: np.ndarray) -> int:
        """The address from which some constant words lie side by side."""
        words = words.astype(self.machine.word).ravel()
        if (key := words.tobytes()) not in self._tables:
            first, self._constants_end = self._constants_end, self._constants_end + len(words)
            if self._constants_end > _CONSTANTS:
                raise Unfit
            self._image[first : self._constants_end], self._tables[key] = words, first
        return self._tables[key]

    def variable(self, size: int) -> Places:
        """Whole rows, for `assign`."""
        rows = [self._row(len(self.open) - 1) for _ in range(0, size, LANES)]
        return np.arange(size, dtype=INDEX) + (rows[0] if rows else 0)

    def _row(self, depth: int) -> int:
        if self._end == WORDS:
            raise Unfit
        self._depths[self._end // LANES], self._end = depth, self._end + LANES
        return self._end - LANES

    def write(self, operation: int, sources: list[Places], reads: Places | None = None) -> Places:
        """Where the results will be. `reads` is where a `load` may read.

        They are made before any loop that they are the same throughout, by the first instructions
        there that have room.
        """
        operands = list(zip(*(source.ravel().tolist() for source in sources), strict=True))
        read = [*itertools.chain(*operands), *([] if reads is None else reads.ravel().tolist())]
        depth = min(max(self._depths[each // LANES] for each in read), len(self.open) - 1)
        passage, latest = self.open[depth], -1 if reads is None else int(reads.max())
        with_room, places = passage.with_room[operation], dict.fromkeys(operands, 0)
        for own in places:
            ready = max(*own, latest)
            instruction = next((each for each in with_room if each.address > ready), None)
            if instruction is None:
                with_room.append(instruction := _Instruction(operation, self._row(depth), []))
                passage.instructions.append(instruction)
            places[own] = instruction.address + len(instruction.operands)
            instruction.operands.append(own)
            if len(instruction.operands) == LANES:
                with_room.remove(instruction)
        return np.array([places[own] for own in operands], INDEX).reshape(sources[0].shape)

    def assign(self, variable: Places, sources: Places, passage: Passage) -> None:
        """At the end of a passage. No source may be another word of the variable."""
        for first in range(0, len(variable), LANES):
            row, own = variable[first : first + LANES], sources[first : first + LANES]
            if (row != own).any():
                operands = list(zip(own.tolist(), strict=True))
                move = self.machine.number("move", INDEX)
                passage.instructions.append(_Instruction(move, int(row[0]), operands))

    def code(self) -> tuple[Code, int]:
        """With the number of its instructions."""
        listed = [each for passage in self._passages for each in passage.instructions]
        if len(listed) > INSTRUCTIONS or len(self._passages) > PASSAGES:
            raise Unfit
        instructions, passages, _ = self.machine.blank()
        for row, instruction in zip(instructions, listed, strict=False):
            row[:2] = instruction.operation, instruction.address
            columns = np.array(instruction.operands).T
            row[2:].reshape(3, LANES)[: len(columns), : columns.shape[1]] = columns
        end = 0
        for row, passage in zip(passages, self._passages, strict=False):
            first, end = end, end + len(passage.instructions)
            row[:] = first, end, *passage.store, passage.following
        return Code(instructions, passages, self._image), end
