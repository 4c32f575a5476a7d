"""The searches of `AdaptiveSwarm` that converge and start again: when, where and how wide."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.algorithms.adaptive_terrain import Terrain, is_feasible, is_hopeless, resolution
from jswarm.core.ranking import Point, Score, better, select
from jswarm.core.swarm import take
from jswarm.operators import covariance, quasi_newton
from jswarm.operators.arithmetic import ratio
from jswarm.operators.covariance import Gaussian
from jswarm.operators.quasi_newton import Descent

# Lengths, as fractions of the range.
_FIRST_SPREAD = 0.15
_BROAD_SPREAD = 0.2
_LOCAL_SPREADS = (0.0015, 0.18)
_REFINING_SPREAD = 0.005
_WIDEST = 0.4

_LEAST_INTEGER_SPREAD = 0.2  # in whole numbers, so that neighbours are still tried
_FEWEST_BATCHES, _MOST_BATCHES = 4, 64  # in a generation of the broad Gaussian
_LOCAL_HASTE, _BROAD_HASTE = 1.4, 0.9


class Restart(NamedTuple):
    """What decides where a run starts again.

    Attributes:
        best: The best point so far.
        is_news: Whether another search found it, and this one has not yet refined it.
        where: A uniform draw for each coordinate.
        how_wide: One more.
    """

    best: Point
    is_news: Array
    where: Array
    how_wide: Array


def _new_descent(x: Array, lengths: Array, like: Score, terrain: Terrain) -> Descent:
    return Descent.at(x, terrain.factor(jnp.where(terrain.whole, 0, lengths)), like)


def first_descent(best: Point, centroid: Array, terrain: Terrain) -> Descent:
    """Begin with a line search from the best point, perhaps the user's, towards the centroid."""
    x, lengths = terrain.unfold(best.x), _BROAD_SPREAD * terrain.home.width
    descent = _new_descent(x, lengths, best.score, terrain)._replace(
        score=best.score,
        gradient=ratio(x - centroid, lengths),
        step=jnp.ones((), x.dtype),
        searching=jnp.bool_(True),
    )
    return quasi_newton.aim(descent, terrain.scale(x))


def advance_descent(
    descent: Descent, scores: Score, restart: Restart, terrain: Terrain
) -> tuple[Descent, Array]:
    """The descent after a batch, and whether it has started again."""
    descent = quasi_newton.descend(descent, scores)
    promise, value = quasi_newton.promise(descent), descent.score.value
    useful = jnp.isfinite(promise) & (promise.astype(value.dtype) > resolution(value, promise, 1))
    hopeless = is_hopeless(
        descent.score, restart.best.score, 3 * jnp.maximum(descent.pace, promise)
    )
    ended = (descent.failures >= 3) | ((descent.iterations > 0) & ~useful)
    ended |= (descent.iterations > 3) & hopeless

    x = jnp.where(restart.is_news, restart.best.x, terrain.home.at(restart.where))
    lengths = jnp.where(restart.is_news, _REFINING_SPREAD, _BROAD_SPREAD) * terrain.home.width
    new = _new_descent(terrain.unfold(x), lengths, descent.score, terrain)
    descent = select(ended, new, descent)
    return quasi_newton.aim(descent, _WIDEST * terrain.scale(descent.x)), ended


class Run(NamedTuple):
    """A Gaussian, and what tells when it has had its day.

    Attributes:
        gaussian: The distribution.
        best: The best score that it has sampled.
        median: The best median of a batch, which luck moves less than it does `best`.
        spread: The recent gap in value between a batch's best and its median.
        age: Batches so far.
        stalled: Batches since `median` improved.
    """

    gaussian: Gaussian
    best: Score
    median: Score
    spread: Array
    age: Array
    stalled: Array


def _new_run(mean: Array, lengths: Array, batches: Array, like: Score, terrain: Terrain) -> Run:
    gaussian = Gaussian.around(mean, terrain.factor(lengths), batches)
    unknown = jax.tree.map(lambda part: jnp.full_like(part, jnp.inf), like)
    return Run(gaussian, unknown, unknown, jnp.zeros_like(like.value), jnp.int32(0), jnp.int32(0))


def first_runs(centroid: Array, like: Score, terrain: Terrain) -> Run:
    """The local Gaussian and the broad one, along a leading axis."""
    lengths = _FIRST_SPREAD * terrain.home.width
    batches = jnp.array([1, _FEWEST_BATCHES], jnp.int32)
    return jax.vmap(lambda count: _new_run(centroid, lengths, count, like, terrain))(batches)


def _observe(run: Run, scores: Score, place: Array) -> Run:
    best, median = (take(scores, jnp.argmax(place == at)) for at in (0, (len(place) - 1) // 2))
    gap = abs(median.value - best.value)
    rate = jnp.where(run.age > 0, 0.3 / run.gaussian.batches.astype(gap.dtype), 1)
    advanced = better(median, run.median)
    return run._replace(
        best=select(better(best, run.best), best, run.best),
        median=select(advanced, median, run.median),
        spread=jnp.where(jnp.isfinite(gap), run.spread + rate * (gap - run.spread), run.spread),
        age=run.age + 1,
        stalled=jnp.where(advanced, 0, run.stalled + 1),
    )


def _has_ended(run: Run, record: Score, width: int) -> Array:
    mean, batches = run.gaussian.mean, run.gaussian.batches
    flat = is_feasible(run.best) & (run.spread <= resolution(run.best.value, mean, 0.85))
    settled = flat | jnp.isinf(run.best.value) | is_hopeless(run.best, record, 12 * run.spread)
    stalled = run.stalled > 50 * batches + 80 * len(mean) // width
    return (settled & (run.age > 5 * batches)) | stalled | ~jnp.isfinite(mean).all()


def _next_run(run: Run, restart: Restart, terrain: Terrain, broad: Array) -> Run:
    """Two regimes, after BIPOP (Hansen, 2009): ever larger populations, and small narrow ones."""
    refines = restart.is_news & ~broad
    narrowest, widest = _LOCAL_SPREADS
    spread = jnp.where(refines, _REFINING_SPREAD, widest * (narrowest / widest) ** restart.how_wide)
    lengths = jnp.where(broad, _BROAD_SPREAD * terrain.extent.width, spread * terrain.home.width)
    x = jnp.where(broad, terrain.extent.at(restart.where), terrain.home.at(restart.where))
    mean = terrain.unfold(jnp.where(refines, restart.best.x, x))
    batches = run.gaussian.batches
    batches = jnp.where(broad, jnp.where(batches < _MOST_BATCHES, 2 * batches, _FEWEST_BATCHES), 1)
    return _new_run(mean, lengths, batches, run.best, terrain)


def advance_run(
    run: Run,
    normal: Array,
    scores: Score,
    place: Array,
    restart: Restart,
    terrain: Terrain,
    broad: Array,
) -> tuple[Run, Array]:
    """The run after a batch, and whether it has started again."""
    haste = jnp.where(broad, _BROAD_HASTE, _LOCAL_HASTE).astype(normal.dtype)
    run = _observe(run, scores, place)
    run = run._replace(gaussian=covariance.adapt(run.gaussian, normal, place, haste))
    ended = _has_ended(run, restart.best.score, len(place))
    run = select(ended, _next_run(run, restart, terrain, broad), run)

    units = terrain.scale(run.gaussian.mean)
    least = ratio(jnp.asarray(terrain.whole * _LEAST_INTEGER_SPREAD, units.dtype), units)
    gaussian = covariance.bound_spread(run.gaussian, least, jnp.full_like(units, _WIDEST), units)
    return run._replace(gaussian=gaussian), ended
