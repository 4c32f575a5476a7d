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
        fewest_steps: ...but not before this many steps.
        horizon: A lane waits once its run has taken this many steps in all.
    """

    steps: Any = checks.LARGEST_COUNT
    spare: Any = 0
    fewest_steps: Any = 0
    horizon: Any = checks.LARGEST_COUNT


class _Carry(NamedTuple):
    taken: Array
    states: State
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
    space, (steps, spare, fewest_steps, horizon) = Space.of(job.problem), until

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
        running = carry.running & outcome.running & (outcome.nit < horizon)
        return _Carry(carry.taken + 1, states, running, log)

    def until_one_ends(before: _Carry) -> _Carry:
        # Holding ended lanes still would cost a pass over the state in every step. They drift on
        # instead, and are put back each time that another one ends.
        def unchanged(carry: _Carry) -> Array:
            return worthwhile(carry) & jnp.all(carry.running == before.running)

        after = lax.while_loop(unchanged, step_all, before)
        if len(live) == 1:
            return after
        return after._replace(states=_where(before.running, after.states, before.states))

    def worthwhile(carry: _Carry) -> Array:
        enough = jnp.where(carry.taken < fewest_steps, 0, spare)
        return (carry.taken < steps) & (jnp.sum(carry.running, dtype=jnp.int32) > enough)

    info = lanes.state.info
    log = jax.tree.map(lambda row: jnp.zeros((records, *row.shape), row.dtype), info)
    first = _Carry(
        jnp.int32(0), lanes.state, live & (lanes.state.nit < horizon), log if records else None
    )
    last = lax.while_loop(worthwhile, until_one_ends, first)
    log = jax.tree.map(jnp.transpose, last.log)
    return Lanes(lanes.words, last.states), outcomes(job, last.states), log
