"""Sweeps: the orders in which an algorithm's rules are applied to its members."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.core.random import Random
from jswarm.core.ranking import Point
from jswarm.core.space import Space
from jswarm.core.state import State
from jswarm.core.swarm import Swarm


class Turn(NamedTuple):
    """What a rule can see. `best` and `space` broadcast against the points being made.

    Attributes:
        state: The state before these points.
        best: The best point so far.
        space: The boxes.
        index: The index of the member, or members, whose turn it is. In a `Sweep` of your own it
            is the number of the round.
    """

    state: State
    best: Point
    space: Space
    index: Array

    @property
    def swarm(self) -> Swarm:
        return self.state.swarm

    @property
    def memory(self) -> Any:
        return self.state.memory


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sweep:
    """Some rounds of: propose children, evaluate them, accept their scores.

    Attributes:
        draw: `draw(random, dimension)` gives the draws of one round.
        propose: `propose(draws, turn)` gives a named tuple with at least `x` and `score`.
        accept: `accept(child, draws, turn)` gives the next state. The child now has its score, and
            the `x` that was evaluated. The best point and the counts are updated afterwards.
        width: How many children a round makes, along the last axis; None for one, without it.
        rounds: How many rounds.
        by_row: Whether the sweep reads and writes members one at a time.
        when: `when(state)`, asked before the step, says whether the sweep takes part in it.
    """

    draw: Callable[[Random, int], Any]
    propose: Callable[[Any, Turn], Any]
    accept: Callable[[Any, Any, Turn], State]
    width: int | None
    rounds: int = 1
    by_row: bool = False
    when: Callable[[State], Array] | None = None

    @property
    def evaluations(self) -> int:
        return self.rounds * (self.width or 1)


def generational(rules: Any, size: int) -> Sweep:
    """All members move at once."""

    def of_all(turn: Turn) -> Turn:
        return turn._replace(index=jnp.arange(size, dtype=jnp.int32))

    def draw(random: Random, dimension: int) -> Any:
        return rules.draw(random.batched(after=(size,)), dimension)

    def propose(draws: Any, turn: Turn) -> Any:
        return rules.propose(turn.swarm.members, draws, of_all(turn))

    def accept(child: Any, draws: Any, turn: Turn) -> State:
        members = rules.accept(turn.swarm.members, child, of_all(turn))
        memory = rules.learn(child, of_all(turn))
        return turn.state._replace(swarm=turn.swarm.with_members(members), memory=memory)

    return Sweep(draw=draw, propose=propose, accept=accept, width=size)


def steady_state(rules: Any, size: int) -> Sweep:
    """Members move one after another, and each sees what those before it found."""

    def of_one(draws: Any, turn: Turn) -> Turn:
        return turn._replace(index=rules.pick(draws, turn))

    def propose(draws: Any, turn: Turn) -> Any:
        turn = of_one(draws, turn)
        return rules.propose(turn.swarm.take(turn.index), draws, turn)

    def accept(child: Any, draws: Any, turn: Turn) -> State:
        turn = of_one(draws, turn)
        member = rules.accept(turn.swarm.take(turn.index), child, turn)
        memory = rules.learn(child, turn)
        return turn.state._replace(swarm=turn.swarm.put(turn.index, member), memory=memory)

    return Sweep(
        draw=rules.draw, propose=propose, accept=accept, width=None, rounds=size, by_row=True
    )
