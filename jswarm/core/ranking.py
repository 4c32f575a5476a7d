"""The one way to compare points: feasibility first, then violation, then value."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.core.arrays import namespace
from jswarm.core.fusion import materialize, store_whole
from jswarm.core.least import arg_least

Tree = TypeVar("Tree")

_MOST_PAIRED = 200  # comparing every pair beats top_k up to here, and loses from about 300
LONGEST_SUM = 32  # XLA adds up a longer one in parts, which it does not vectorize


class Score(NamedTuple):
    """How good a point is. Neither field is ever NaN.

    Attributes:
        value: The objective, or infinity where that is not finite.
        violation: The summed excess over the constraints; None if the problem has none.
    """

    value: Array
    violation: Array | None = None

    @classmethod
    def of(cls, value: Any, violation: Any = None) -> "Score":
        """The score of raw results. Whatever is not finite, -inf included, ranks last."""
        arrays = namespace(value, violation)
        if violation is None:
            return cls(arrays.where(arrays.isfinite(value), value, jnp.inf))
        finite = arrays.isfinite(value) & arrays.isfinite(violation)
        return cls(arrays.where(finite, value, jnp.inf), arrays.where(finite, violation, jnp.inf))


class Point(NamedTuple):
    """A position and its score. Several points lie along the last axis of both."""

    x: Array
    score: Score


def better(first: Score, second: Score) -> Array:
    """Whether `first` is strictly better than `second`."""
    lower = first.value < second.value
    if first.violation is None or second.violation is None:
        return lower
    return (first.violation < second.violation) | ((first.violation == second.violation) & lower)


def best_index(scores: Score) -> Array:
    """The index of the best score along the first axis; the first of them if several tie."""
    values = scores.value
    if scores.violation is not None:
        least = jnp.min(scores.violation, axis=0, keepdims=True)
        values = jnp.where(scores.violation == least, values, jnp.inf)
    return arg_least(values)


def places(scores: Score) -> Array:
    """The place of each score in the ranking, 0 for the best. Ties go to the earlier."""
    index = jnp.arange(len(scores.value), dtype=jnp.int32)
    own = jax.tree.map(lambda part: part[:, None], scores)
    rival = jax.tree.map(lambda part: part[None], scores)
    ahead = better(rival, own) | (~better(own, rival) & (index[None] < index[:, None]))
    parts = (ahead[:, at : at + LONGEST_SUM] for at in range(0, len(index), LONGEST_SUM))
    return materialize(jnp.asarray(sum(jnp.sum(part, axis=1, dtype=jnp.int32) for part in parts)))


def best_first(scores: Score, count: int | None = None) -> Array:
    """The indices of the best `count` scores, or of all, in order. Ties keep their order."""
    scores = jax.tree.map(lambda part: jnp.where(jnp.isnan(part), jnp.inf, part), scores)
    index = jnp.arange(len(scores.value), dtype=jnp.int32)
    if len(index) <= _MOST_PAIRED:
        slots = index.at[places(scores)]
        return slots.set(index, mode="promise_in_bounds", wrap_negative_indices=False)[:count]
    if count is not None and scores.violation is None:  # several times quicker than a sort
        return lax.top_k(-lax.stop_gradient(scores.value), count)[1]
    keys = [scores.value] if scores.violation is None else [scores.violation, scores.value]
    return lax.sort((*lax.stop_gradient(keys), index), num_keys=len(keys))[-1][:count]


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over pytrees of members, with one condition for each member."""

    def pick(first: Array, second: Array) -> Array:
        shape = jnp.broadcast_shapes(jnp.shape(condition), jnp.shape(first), jnp.shape(second))

        def spread(part: Array) -> Array:
            return part if jnp.shape(part) in ((), shape) else jnp.broadcast_to(part, shape)

        picked: Any = jnp.where(spread(condition), spread(first), spread(second))
        are_columns = len(shape) > jnp.ndim(condition) > 0 and picked.dtype.kind == "f"
        return store_whole(picked) if are_columns else picked

    return jax.tree.map(pick, chosen, otherwise)


def keep_better(incumbent: Point, rival: Any) -> Point:
    """The incumbent, unless the rival (anything with `x` and `score`) is strictly better."""
    return select(better(rival.score, incumbent.score), Point(rival.x, rival.score), incumbent)
