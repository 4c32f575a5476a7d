"""The compiled loop: a tile of runs, stepped side by side until some of them end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.core import engine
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


class _Carry(NamedTuple):
    taken: Array
    states: State
    running: Array
    log: Info | None


def advance(
    job: Job,
    lanes: Lanes,
    live: Array,
    steps: Any,
    spare: Any,
    *,
    records: int = 0,
    stride: int = 1,
) -> tuple[Lanes, Outcome, Info | None]:
    """Step the `live` lanes `steps` times, or until only `spare` of them are still running.

    Returns:
        The lanes, their outcomes, and a log of shape `(lanes, records)`. Entry i of the log is
        from step `(i + 1) * stride`, and means nothing for a lane that had ended by then.
    """
    space = Space.of(job.problem)

    def step(words: Array, state: State, wanted: Array) -> State:
        return engine.advance(job.algorithm, words, state, job.problem, space, wanted)

    def step_all(carry: _Carry) -> _Carry:
        states = each_lane(step, lanes.words, carry.states, carry.running)
        outcome = outcomes(job, states)
        log = carry.log and jax.tree.map(
            lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, carry.taken // stride, 0),
            carry.log,
            outcome.info,
        )
        return _Carry(carry.taken + 1, states, carry.running & outcome.running, log)

    def until_one_ends(before: _Carry) -> _Carry:
        # Holding ended lanes still would cost a pass over the state in every step. They drift on
        # instead, and are put back each time that another one ends.
        def unchanged(carry: _Carry) -> Array:
            same = jnp.all(carry.running == before.running)
            return (carry.taken < steps) & same & jnp.any(carry.running)

        after = lax.while_loop(unchanged, step_all, before)
        if len(live) == 1:
            return after
        return after._replace(states=_where(before.running, after.states, before.states))

    def worthwhile(carry: _Carry) -> Array:
        return (carry.taken < steps) & (jnp.sum(carry.running, dtype=jnp.int32) > spare)

    info = lanes.state.info
    log = jax.tree.map(lambda row: jnp.zeros((records, *row.shape), row.dtype), info)
    first = _Carry(jnp.int32(0), lanes.state, live, log if records else None)
    last = lax.while_loop(worthwhile, until_one_ends, first)
    log = jax.tree.map(jnp.transpose, last.log)
    return Lanes(lanes.words, last.states), outcomes(job, last.states), log
