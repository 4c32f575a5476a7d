"""The default optimizer: five searches that share one best point and compete for the budget."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.algorithms import adaptive_moves as moves
from jswarm.algorithms import adaptive_runs as runs
from jswarm.algorithms.adaptive_terrain import Terrain, resolution
from jswarm.core import options
from jswarm.core.algorithm import Algorithm
from jswarm.core.fusion import compute_once
from jswarm.core.ranking import places
from jswarm.core.state import State
from jswarm.core.swarm import take
from jswarm.operators import (
    Point,
    Random,
    Score,
    Space,
    Sweep,
    Turn,
    allocation,
    better,
    covariance,
    keep_better,
    quasi_newton,
    select,
)

DESCENT, LOCAL, BROAD, HOPS, BREEDING = range(5)
_NARROWEST_BATCH, _WIDEST_BATCH = 5, 16


class Memory(NamedTuple):
    """The state of each search, whose turn it is, and who has not yet seen the latest record."""

    descent: quasi_newton.Descent
    gaussians: runs.Run  # the local one and the broad one, along a leading axis
    hops: moves.Hops
    breeding: moves.Breeding
    accounts: allocation.Accounts
    search: Array
    news: Array

    @property
    def run(self) -> runs.Run:
        """The Gaussian whose turn it is. They share their code, so it is compiled and run once."""
        is_broad = self.search == BROAD
        return jax.tree.map(lambda both: jnp.where(is_broad, both[1], both[0]), self.gaussians)

    def with_run(self, run: runs.Run) -> runs.Run:
        """Both Gaussians, with `run` as the one whose turn it is."""
        own = jnp.array([LOCAL, BROAD], jnp.int32) == self.search
        return jax.tree.map(
            lambda new, both: jnp.where(own.reshape(2, *[1] * new.ndim), new, both),
            run,
            self.gaussians,
        )


class Draws(NamedTuple):
    normal: Array
    where: Array
    how_wide: Array
    breeding: moves.BreedingDraws


class AdaptiveSwarm(Algorithm):
    """The default of `minimize`: it needs no settings, and adapts to the problem as it goes.

    Each step gives one small batch of evaluations to one of five searches: a quasi-Newton descent,
    a local and a broad CMA-ES, hops along single coordinates, and differential evolution of the
    members. A search that sets records gets more turns. See docs/adaptive-swarm.md.

    Args:
        size: The number of members, which are also the initial sample.

    >>> result = jswarm.minimize(lambda x: (x - 1) @ (x - 1), [(-5, 5)] * 9, key=0, max_evals=300)
    >>> bool(result.fun < 1e-8)
    True
    """

    size: int = options.count(default=30, least=4)

    # For each search in the order above: its share of the budget while none is paying; the debt,
    # in evaluations for each variable, that the others run up before it starts; and the part of
    # its own debt that a record clears. A hop succeeds rarely, so its record says more.
    _shares: ClassVar[tuple[float, ...]] = (0.27, 0.6, 1.0, 0.28, 0.18)
    _delays: ClassVar[tuple[float, ...]] = (0, 35, 190, 55, 220)
    _rewards: ClassVar[tuple[float, ...]] = (0.3, 0.3, 0.3, 0.7, 0.3)

    def width(self, dimension: int) -> int:
        """The size of a batch: a point and its gradient fill a whole number of them."""
        batches = -(-(dimension + 1) // _WIDEST_BATCH)
        return min(max(-(-(dimension + 1) // batches), _NARROWEST_BATCH), self.size)

    def sweeps(self, dimension: int) -> tuple[Sweep, ...]:
        width = self.width(dimension)
        return (Sweep(draw=self.draw, propose=self.explore, accept=self.absorb, width=width),)

    def start_memory(self, state: State, random: Random, space: Space) -> Memory:
        members, best, space = lax.stop_gradient((state.swarm.members, state.best, space))
        terrain = Terrain.of(space, state.layout.whole)
        parents = self.width(space.dimension)
        weights = jnp.asarray([*covariance.rank_weights(parents)[0], 0], space.dtype)
        weights = weights[jnp.minimum(places(members.score), parents)]
        centroid = best.x + jnp.sum((members.x - best.x[:, None]) * weights, axis=1)
        nothing = jnp.zeros(len(self._shares), space.dtype)
        accounts = allocation.Accounts(nothing, nothing)
        return Memory(
            descent=runs.first_descent(best, centroid, terrain),
            gaussians=runs.first_runs(centroid, best.score, terrain),
            hops=moves.first_hops(best, random),
            breeding=moves.first_breeding(best.x),
            accounts=accounts,
            search=self._next_search(accounts, terrain),
            news=jnp.arange(len(self._shares)) != DESCENT,
        )

    def draw(self, random: Random, dimension: int) -> Draws:
        width = self.width(dimension)
        return Draws(
            normal=compute_once(random.normal(dimension, (width + 1) // 2)),
            where=random.uniform(dimension),
            how_wide=random.uniform(),
            breeding=moves.BreedingDraws.of(random.batched(after=(width,)), dimension, self.size),
        )

    def explore(self, draws: Draws, turn: Turn) -> Point:
        """The batch of the search whose turn it is."""
        state, terrain = _constants(turn)
        memory, width = state.memory, self.width(turn.space.dimension)

        def modelled() -> Array:
            descending = quasi_newton.candidates(memory.descent, width)
            sampled = covariance.sample(
                memory.run.gaussian, covariance.mirrored(draws.normal, width)
            )
            return terrain.fold(jnp.where(memory.search == DESCENT, descending, sampled))

        def moved() -> Array:
            hops = moves.propose_hops(memory.hops, state.best.x, terrain, width)
            members = state.swarm.members
            children = moves.propose_children(memory.breeding, members, draws.breeding, terrain)
            return jnp.where(memory.search == HOPS, hops, children)

        return turn.best._replace(x=jnp.where(memory.search < HOPS, modelled(), moved()))

    def absorb(self, children: Point, draws: Draws, turn: Turn) -> State:
        """Let that search learn from its batch, and choose the next."""
        state, terrain = _constants(turn)
        memory, members = state.memory, turn.swarm.members
        search, (dimension, width) = memory.search, children.x.shape
        found = lax.stop_gradient(children)
        place = places(found.score)
        best = keep_better(state.best, take(found, jnp.argmin(place)))
        restart = runs.Restart(best, memory.news[search], draws.where, draws.how_wide)

        def advance_gaussians() -> tuple[runs.Run, Array]:
            normal = covariance.mirrored(draws.normal, width)
            run, ended = runs.advance_run(
                memory.run, normal, found.score, place, restart, terrain, search == BROAD
            )
            return memory.with_run(run), ended

        descent, descent_ended = _when(
            search == DESCENT,
            lambda: runs.advance_descent(memory.descent, found.score, restart, terrain),
            otherwise=(memory.descent, jnp.bool_(False)),
        )
        gaussians, run_ended = _when(
            (search == LOCAL) | (search == BROAD),
            advance_gaussians,
            otherwise=(memory.gaussians, jnp.bool_(False)),
        )
        hops = moves.advance_hops(memory.hops, found, place, state.best.score, best)
        breeding, members = _when(
            search == BREEDING,
            lambda: moves.advance_breeding(
                memory.breeding, state.swarm.members, found, draws.breeding, best.score
            ),
            otherwise=(memory.breeding, members),
        )

        paid = _is_record(best, state.best.score)
        forgiven = jnp.where(paid, jnp.asarray(self._rewards, found.x.dtype)[search], 0)
        accounts = allocation.charge(memory.accounts, search, width / dimension, forgiven)
        own = jnp.arange(len(self._shares), dtype=jnp.int32) == search
        memory = Memory(
            descent=descent,
            gaussians=gaussians,
            hops=select(search == HOPS, hops, memory.hops),
            breeding=breeding,
            accounts=accounts,
            search=self._next_search(accounts, terrain),
            news=jnp.where(paid, ~own, memory.news & ~(own & (descent_ended | run_ended))),
        )
        return turn.state._replace(swarm=turn.swarm.with_members(members), memory=memory)

    def _next_search(self, accounts: allocation.Accounts, terrain: Terrain) -> Array:
        shares = list(self._shares)
        if terrain.whole.all():
            shares[DESCENT] = 0  # there is no slope to measure
        as_array = functools.partial(jnp.asarray, dtype=accounts.debt.dtype)
        return allocation.next_search(accounts, as_array(shares), as_array(self._delays))


def _constants(turn: Turn) -> tuple[State, Terrain]:
    """What the searches read. Derivatives pass through the values found, never the searching."""
    state, space = lax.stop_gradient((turn.state, turn.space))
    return state, Terrain.of(jax.tree.map(lambda side: side[:, 0], space), state.layout.whole)


def _when(condition: Array, advance: Any, otherwise: Any) -> Any:
    return lax.cond(condition, advance, lambda: otherwise)


def _is_record(best: Point, before: Score) -> Array:
    """Whether `best` improves on `before` by more than rounding could."""
    margin = resolution(best.score.value, best.x, 0.7)
    return better(best.score._replace(value=best.score.value + margin), before)
