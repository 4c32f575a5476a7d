"""The compiled loop, which takes a tile of runs some steps further."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.core.arrays import each_lane
from jswarm.core.engine.state import Info, State
from jswarm.core.engine.swarm import take
from jswarm.core.kernels import whole
from jswarm.core.kernels.layouts import LanesFirst, lanes_last
from jswarm.core.rows import put_row
from jswarm.run.batch.hardware import Tiling
from jswarm.run.batch.lanes import Given, Lanes, Own, Stepper, Until, outcomes
from jswarm.run.confirmation import is_under_way
from jswarm.run.job import Job
from jswarm.run.stopping import Outcome

_WASTE = 1  # step, which is about what it costs to put a group back and take the next
_FEWEST_SIDEWAYS = 8


class _Runs(NamedTuple):
    states: State
    outcome: Outcome
    running: Array


class _Carry(NamedTuple):
    runs: _Runs
    taken: Array
    log: Info | None


def advance(
    job: Job,
    own: Own,
    lanes: Lanes,
    live: Array,
    until: Until,
    *,
    tiling: Tiling,
    records: int = 0,
    stride: int = 1,
) -> tuple[Lanes, Outcome, Info | None]:
    """Step the `live` lanes that have not ended.

    Returns:
        The lanes, their outcomes, and a log of shape `(lanes, records)`. Entry i of the log is
        from a lane's step `(i + 1) * stride`, and means nothing if it did not get that far.
    """
    until, state = Until(*until), lanes.state
    log = jax.tree.map(lambda column: jnp.zeros((len(live), records), column.dtype), state.info)
    outcome = outcomes(job, state, own)
    runs = _Runs(state, outcome, live & outcome.running & (state.nit < until.horizon))
    loop = _Loop(Stepper.of(job), Given(lanes.words, own, state.nit), until, tiling, stride)
    first = _Carry(runs, jnp.int32(0), log if records else None)
    if tiling.burst > 1 or len(live) > 1:
        last = lax.while_loop(
            loop.is_worthwhile, loop.burst if tiling.burst > 1 else loop.group, first
        )
    else:
        last = loop.stepping(loop.is_worthwhile, loop.step_alone, first)
    return Lanes(lanes.words, last.runs.states), last.runs.outcome, last.log


class _Loop(NamedTuple):
    """The ways to take a tile further: by a step, a group of lanes at a time, or in bursts."""

    stepper: Stepper
    everyone: Given
    until: Until
    tiling: Tiling
    stride: int

    @property
    def _every(self) -> Array:
        return jnp.arange(len(self.everyone.words), dtype=jnp.int32)

    def is_worthwhile(self, tile: _Carry) -> Array:
        return (tile.taken < self.until.steps) & (_count(tile.runs.running) > self.until.spare)

    def stepping(self, goes_on: Callable[..., Any], step: Callable[..., Any], first: Any) -> Any:
        if self.tiling.is_simple:
            return whole.while_loop(goes_on, step, first, self.tiling.width)
        return lax.while_loop(goes_on, step, first)

    def _entered(
        self, carry: _Carry, states: State, outcome: Outcome, first_step: Array, places: Array
    ) -> _Carry:
        """The carry with new states. A lane that had stopped keeps the outcome that it had."""
        _, before, running = carry.runs
        if len(running) > 1 or self.tiling.burst > 1:
            outcome = _where(running, outcome, before)
        entries = places, lax.div(outcome.nit - first_step - 1, jnp.int32(self.stride))
        log = carry.log and _put(carry.log, entries, outcome.info)
        running &= outcome.running & (outcome.nit < self.until.horizon)
        return _Carry(_Runs(states, outcome, running), carry.taken + 1, log)

    def step_alone(self, tile: _Carry) -> _Carry:
        runs, given = tile.runs, self.everyone
        states, outcome = each_lane(self.stepper.step, runs.states, given, runs.running)
        return self._entered(tile, states, outcome, given.first_step, self._every)

    def group(self, tile: _Carry) -> _Carry:
        """As many lanes as fit a CPU's cache, until it pays to replace those that have stopped.

        Holding those still would cost a pass over the state in every step. They drift on instead,
        until that has wasted as much as a new group costs, or their state is wanted.
        """
        until, width, size = self.until, self.tiling.width, len(self._every)
        chosen, group, given = self._next_group(tile.runs)
        places = jnp.where(group.running, chosen, size)

        step = LanesFirst(self.stepper.step)
        if self.tiling.sideways and width >= _FEWEST_SIDEWAYS:
            sideways = self.stepper._replace(sideways=True).step
            step = lanes_last(sideways, group.states, given, group.running)
        states, constants = step.held(group.states, given)

        def goes_on(pair: tuple[_Carry, Array]) -> Array:
            ((_, outcome, running), taken, _), waste = pair
            held = group.running & ~running & (outcome.running | jnp.bool_(until.keeps))
            return (taken < until.steps) & running.any() & ~held.any() & (waste < _WASTE * width)

        def once(pair: tuple[_Carry, Array]) -> tuple[_Carry, Array]:
            states, outcome = step(pair[0].runs.states, constants, pair[0].runs.running)
            carry = self._entered(pair[0], states, outcome, given.first_step, places)
            return carry, pair[1] + _count(group.running & ~carry.runs.running)

        first = tile._replace(runs=group._replace(states=states))
        after, _ = self.stepping(goes_on, once, (first, jnp.int32(0)))
        runs = after.runs._replace(states=step.released(after.runs.states))
        if width == 1:
            written = functools.partial(put_row, index=chosen[0], axis=0)
            return after._replace(runs=jax.tree.map(lambda a, b: written(a, b[0]), tile.runs, runs))
        if width < size:
            return after._replace(runs=_put(tile.runs, places, runs))
        return after._replace(runs=_where(group.running, runs, group))

    def _next_group(self, runs: _Runs) -> tuple[Array, _Runs, Given]:
        """Those that are furthest behind, so that no run starts when the rest are nearly over."""
        width = self.tiling.width
        if width == len(self._every):
            return self._every, runs, self.everyone
        claims = jnp.where(runs.running, -runs.states.nit.astype(jnp.float32), -jnp.inf)
        everything = runs.states, runs.running, self.everyone
        if width == 1:  # a slice is much quicker to compile than a gather
            chosen = lax.argmax(claims, 0, jnp.int32)[None]
            group = jax.tree.map(lambda leaf: leaf[None], take(everything, chosen[0], axis=0))
        else:
            chosen = lax.top_k(claims, width)[1]
            group = take(everything, chosen, axis=0)
        states, running, given = group
        unused = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[:width]), runs.outcome)
        return chosen, _Runs(states, unused, running), given

    def burst(self, tile: _Carry) -> _Carry:
        """Steps that an accelerator takes without asking its host whether to go on.

        Even one lane is under `vmap`, which turns its branches into choices. A lane that is due
        for an audit waits for the end of the burst.
        """
        stepper, given, burst = self.stepper, self.everyone, self.tiling.burst
        places = jnp.where(tile.runs.running, self._every, len(self._every))
        has_audits = stepper.job.confirms is not None

        def once(carry: _Carry, _: Any) -> tuple[_Carry, None]:
            before, _, moves = carry.runs
            moves = moves & ~is_under_way(before) if has_audits else moves
            states = jax.vmap(stepper.searched)(before, given, moves)
            if self.tiling.holds or has_audits:
                # The barrier keeps the step's kernels, and so its rounding, as they are without.
                states = _where(moves, lax.optimization_barrier(states), before)
            outcome = outcomes(stepper.job, states, given.own)
            return self._entered(carry, states, outcome, given.first_step, places), None

        # Asking whether any audit is due is a second decision, so it takes twice the steps.
        after = lax.scan(once, tile, length=burst * (1 + has_audits))[0]
        if not has_audits:
            return after
        states = jax.vmap(stepper.audited, (0, 0, 0, None))(
            after.runs.states, given, after.runs.running, burst
        )
        outcome = outcomes(stepper.job, states, given.own)
        return self._entered(after, states, outcome, given.first_step, places)._replace(
            taken=after.taken
        )


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)


def _where(mask: Array, chosen: Any, otherwise: Any) -> Any:
    def pick(first: Array, second: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(mask, first.shape, (0,)), first, second)

    return jax.tree.map(pick, chosen, otherwise)


def _put(tables: Any, index: Any, entries: Any) -> Any:
    """Entries whose index is out of range are dropped."""

    def write(table: Array, entry: Array) -> Array:
        return table.at[index].set(entry, mode="drop", wrap_negative_indices=False)

    return jax.tree.map(write, tables, entries)
