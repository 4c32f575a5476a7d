"""The compiled loop: a tile of runs, stepped side by side until some of them end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.core import checks, engine
from jswarm.core.random import run_words
from jswarm.core.space import Space
from jswarm.core.state import Info, State
from jswarm.run.job import Job
from jswarm.run.stopping import Outcome


class Lanes(NamedTuple):
    """Runs side by side, along the leading axis."""

    words: Array
    state: State


def each_lane(function: Callable[..., Any], *lanes: Any) -> Any:
    """`vmap`, except for one lane, where a `cond` can stay a branch."""
    if len(jax.tree.leaves(lanes)[0]) > 1:
        return jax.vmap(function)(*lanes)
    alone = function(*jax.tree.map(lambda leaf: leaf[0], lanes))
    return jax.tree.map(lambda leaf: leaf[None], alone)


def _where(mask: Array, chosen: Any, otherwise: Any) -> Any:
    def pick(first: Array, second: Array) -> Array:
        return lax.select(lax.broadcast_in_dim(mask, first.shape, (0,)), first, second)

    return jax.tree.map(pick, chosen, otherwise)


def outcomes(job: Job, states: State) -> Outcome:
    return each_lane(lambda state: Outcome.of(job.algorithm, state, job.limits), states)


def start(job: Job, runs: Array, states: State | None) -> tuple[Lanes, Outcome]:
    """The runs with the numbers `runs`: new, or continuing from `states`."""

    def one(run: Array, state: State | None) -> Lanes:
        words = run_words(job.words, run)
        if state is None:
            state = engine.initialise(job.algorithm, words, job.problem, job.budget, job.x0)
            return Lanes(words, state)
        return Lanes(words, job.algorithm.resume(state)._replace(max_evals=jnp.asarray(job.budget)))

    lanes = each_lane(one, runs, states)
    return lanes, outcomes(job, lanes.state)


class Until(NamedTuple):
    """When a tile comes back, if its runs have not all ended.

    Attributes:
        steps: After this many steps.
        spare: Once only this many lanes are still running...
        waste: ...and lanes that stopped have drifted for this many steps between them.
        horizon: A lane waits once its run has taken this many steps in all.
        keeps: Whether the states of runs that end are wanted. If not, they come back meaningless.
    """

    steps: Any = checks.LARGEST_COUNT
    spare: Any = 0
    waste: Any = 0
    horizon: Any = checks.LARGEST_COUNT
    keeps: Any = True


class _Carry(NamedTuple):
    taken: Array
    waste: Array
    states: State
    outcome: Outcome
    running: Array
    log: Info | None


def advance(
    job: Job,
    lanes: Lanes,
    live: Array,
    until: Until,
    *,
    records: int = 0,
    stride: int = 1,
) -> tuple[Lanes, Outcome, Info | None]:
    """Step the `live` lanes.

    Returns:
        The lanes, their outcomes, and a log of shape `(lanes, records)`. Entry i of the log is
        from step `(i + 1) * stride`, and means nothing for a lane that had ended by then.
    """
    space, (steps, spare, waste, horizon, keeps) = Space.of(job.problem), until

    def step(words: Array, state: State, wanted: Array) -> State:
        return engine.advance(job.algorithm, words, state, job.problem, space, wanted)

    def step_all(carry: _Carry) -> _Carry:
        states = each_lane(step, lanes.words, carry.states, carry.running)
        outcome = outcomes(job, states)
        if len(live) > 1:
            outcome = _where(carry.running, outcome, carry.outcome)
        log = carry.log and jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, carry.taken // stride, 0),
            carry.log,
            outcome.info,
        )
        running = carry.running & outcome.running & (outcome.nit < horizon)
        waste = jnp.maximum(carry.waste - jnp.sum(live & ~running, dtype=jnp.int32), 0)
        return _Carry(carry.taken + 1, waste, states, outcome, running, log)

    def until_one_is_held(before: _Carry) -> _Carry:
        # Holding stopped lanes still would cost a pass over the state in every step. They drift on
        # instead, and are put back each time that another one stops whose state is wanted.
        def none_is_held(carry: _Carry) -> Array:
            held = before.running & ~carry.running & (carry.outcome.running | jnp.bool_(keeps))
            return worthwhile(carry) & ~held.any()

        after = lax.while_loop(none_is_held, step_all, before)
        return after._replace(states=_where(before.running, after.states, before.states))

    def worthwhile(carry: _Carry) -> Array:
        enough = jnp.where(carry.waste > 0, 0, spare)
        return (carry.taken < steps) & (jnp.sum(carry.running, dtype=jnp.int32) > enough)

    state = lanes.state
    log = jax.tree.map(lambda row: jnp.zeros((records, *row.shape), row.dtype), state.info)
    first = _Carry(
        taken=jnp.int32(0),
        waste=jnp.int32(waste),
        states=state,
        outcome=outcomes(job, state),
        running=live & (state.nit < horizon),
        log=log if records else None,
    )
    last = lax.while_loop(worthwhile, until_one_is_held if len(live) > 1 else step_all, first)
    return Lanes(lanes.words, last.states), last.outcome, jax.tree.map(jnp.transpose, last.log)
