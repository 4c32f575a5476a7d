"""The searches of `AdaptiveSwarm` that move points it holds: the best one, and the members."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jswarm.algorithms.adaptive_terrain import Terrain, is_feasible, resolution
from jswarm.core.random import Random
from jswarm.core.ranking import Point, Score, best_index, better, select
from jswarm.core.space import Interval
from jswarm.core.swarm import take
from jswarm.operators import coordinate, success
from jswarm.operators.boundary import midpoint
from jswarm.operators.differential import binomial_crossover, differential
from jswarm.operators.selection import distinct
from jswarm.operators.success import Settings

_SHORTEST_HOP, _LONGEST_HOP = 0.005, 0.7  # of the range
_CONTESTANTS = 6  # for the place of guide, which so falls to about the best fifth


class Hops(NamedTuple):
    """The search along coordinates from the best point.

    Attributes:
        offsets: A random word for each coordinate, which starts its sequence of lengths.
        tried: Hops so far.
        joined: The best point with all the hops of the last batch that paid.
        untried: Whether `joined` is a new point. It then goes first in the next batch.
    """

    offsets: Array
    tried: Array
    joined: Array
    untried: Array


def first_hops(best: Point, random: Random) -> Hops:
    return Hops(random.bits(len(best.x)), jnp.int32(0), best.x, jnp.bool_(False))


def _hop_order(hops: Hops, width: int) -> tuple[Array, Array]:
    """For each hop of a batch: the visit, and the coordinate, which is −1 for the joined point."""
    number = hops.tried + jnp.arange(width, dtype=jnp.int32) - hops.untried.astype(jnp.int32)
    visit, axis = jnp.divmod(number, len(hops.joined))
    return visit, jnp.where(number < hops.tried, -1, axis)


def propose_hops(hops: Hops, best: Array, terrain: Terrain, width: int) -> Array:
    visit, axis = _hop_order(hops, width)
    length = coordinate.hop_lengths(hops.offsets[axis], visit, _SHORTEST_HOP, _LONGEST_HOP, best)
    start, length = best[axis], length * terrain.extent.width[axis]
    if terrain.whole.any():
        whole = jnp.asarray(terrain.whole)[axis]
        length = jnp.where(whole, jnp.copysign(jnp.ceil(abs(length)), length), length)
    if terrain.bounds is not None:
        # A hop may land on a wall, but from there it turns back.
        walls = Interval(*(side[axis] for side in terrain.bounds))
        length = jnp.where(walls.clip(start + length) == start, -length, length)
    return jnp.where(axis < 0, hops.joined[:, None], coordinate.hop(best, axis, start + length))


def advance_hops(hops: Hops, children: Point, place: Array, before: Score, best: Point) -> Hops:
    _, axis = _hop_order(hops, len(place))
    joined = coordinate.join(best.x, children, axis, place, before)
    tried = hops.tried + len(place) - hops.untried.astype(jnp.int32)
    return Hops(hops.offsets, tried, joined, jnp.any(joined != best.x))


class Breeding(NamedTuple):
    """Differential evolution of the members, a batch at a time.

    Attributes:
        typical: The settings that have been succeeding.
        first: The first member of the next batch.
        stale: How many members, from that one on, are to be drawn afresh.
    """

    typical: Settings
    first: Array
    stale: Array


class BreedingDraws(NamedTuple):
    scale: Array
    crossover: Array
    contestants: Array
    donors: tuple[Array, ...]
    forced: Array
    uniform: Array

    @classmethod
    def of(cls, random: Random, dimension: int, size: int) -> "BreedingDraws":
        return cls(
            scale=random.uniform(),
            crossover=random.normal(),
            contestants=random.integers(size, _CONTESTANTS),
            donors=random.ranks(2, among=size),
            forced=random.integers(dimension),
            uniform=random.uniform(dimension),
        )


def first_breeding(like: Array) -> Breeding:
    typical = Settings(jnp.asarray(0.5, like.dtype), jnp.asarray(0.3, like.dtype))
    return Breeding(typical, jnp.int32(0), jnp.int32(0))


def propose_children(
    breeding: Breeding, members: Point, draws: BreedingDraws, terrain: Terrain
) -> Array:
    """JADE's move: towards a good member, and along the difference of two others."""
    slot = jnp.arange(len(draws.scale), dtype=jnp.int32)
    parent = take(members.x, (breeding.first + slot) % len(members.score.value))
    winner = best_index(take(members.score, draws.contestants))
    guide = take(members.x, draws.contestants[winner, slot])
    plus, minus = (take(members.x, donor) for donor in distinct(draws.donors))
    scale, crossover = success.vary(breeding.typical, draws.scale, draws.crossover)
    mutant = differential(differential(parent, guide, parent, scale), plus, minus, scale)
    child = binomial_crossover(parent, mutant, draws.forced, draws.uniform, crossover)
    if terrain.bounds is not None:
        child = midpoint(child, Interval(*(side[:, None] for side in terrain.bounds)), parent)
    afresh = Interval(*(side[:, None] for side in terrain.extent)).at(draws.uniform)
    return jnp.where(slot < breeding.stale, afresh, child)


def _has_collapsed(members: Point, record: Score) -> Array:
    """Whether the members agree, to rounding or beside their distance from the record."""
    lowest, highest = jnp.min(members.score.value), jnp.max(members.score.value)
    close = jnp.maximum(resolution(lowest, members.x, 0.75), 1e-3 * (lowest - record.value))
    stuck = jnp.all(members.x == members.x[:, :1])
    return (is_feasible(members.score).all() & (highest - lowest <= close)) | stuck


def advance_breeding(
    breeding: Breeding, members: Point, children: Point, draws: BreedingDraws, record: Score
) -> tuple[Breeding, Point]:
    """The members after a batch. A child that ties replaces its parent, to cross plateaus."""
    size, width = len(members.score.value), len(draws.scale)
    slot = jnp.arange(width, dtype=jnp.int32)
    parents = take(members.score, (breeding.first + slot) % size)
    succeeded = better(children.score, parents) & (slot >= breeding.stale)
    tried = success.vary(breeding.typical, draws.scale, draws.crossover)
    typical = success.reinforce(breeding.typical, tried, succeeded)

    turn = (jnp.arange(size, dtype=jnp.int32) - breeding.first) % size
    child = take(children, jnp.minimum(turn, width - 1))
    replaced = (turn < width) & ((turn < breeding.stale) | ~better(members.score, child.score))
    members = select(replaced, child, members)

    first, stale = (breeding.first + width) % size, jnp.maximum(breeding.stale - width, 0)
    again = first_breeding(members.x)._replace(first=first, stale=jnp.int32(size))
    collapsed = _has_collapsed(members, record) & (stale == 0)
    return select(collapsed, again, Breeding(typical, first, stale)), members
