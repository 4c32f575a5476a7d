"""Cai et al.'s hybrid of a swarm and an evolutionary algorithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jswarm import operators
from jswarm.algorithms.particles import PER_VARIABLE, launch, remember
from jswarm.core import options
from jswarm.core.algorithm import Algorithm
from jswarm.core.fusion import compute_once
from jswarm.core.schedules import Coefficient
from jswarm.core.state import State
from jswarm.operators import Point, Random, Score, Space, Sweep, Turn


class Member(NamedTuple):
    x: Array
    score: Score
    velocity: Array
    best: Point
    sigma: Array


class Draws(NamedTuple):
    pulls: tuple[Array, Array]
    normals: tuple[Array, Array]


class PSOEA(Algorithm):
    """PSO-EA: the better half of the swarm flies, and mutants of it replace the other half.

    Mutants inherit their parent's velocity and personal best, and adapt their own step sizes.
    Children are clipped to the box. No published figure confirms the mutation's details.

    Args:
        size: The number of particles; ten for each variable by default.
        inertia: The weight of the previous velocity.
        cognitive: The pull towards a particle's own best point.
        social: The pull towards the best point.
        max_velocity: The speed limit of each coordinate, as a fraction of its range.
        sigma: The mutation's first step size, as a fraction of the range.

    Reference: Cai et al., as Das and Abraham describe it.
    """

    size: int | None = options.count(default=None, least=2)
    inertia: Coefficient = options.coefficient(default=0.729)
    cognitive: Coefficient = options.coefficient(default=1.494, least=0)
    social: Coefficient = options.coefficient(default=1.494, least=0)
    max_velocity: Coefficient = options.coefficient(default=0.5, least=0)
    sigma: Coefficient = options.coefficient(default=0.1, least=0, scheduled=False)

    def swarm_size(self, dimension: int) -> int:
        return self.size or PER_VARIABLE * dimension

    def start(self, points: Point, random: Random, space: Space) -> Member:
        particles = launch(points, "uniform", random, space, self.max_velocity * space.extent.width)
        return Member(*particles, jnp.broadcast_to(self.sigma * space.extent.width, points.x.shape))

    def sweeps(self, dimension: int) -> tuple[Sweep, ...]:
        size = self.swarm_size(dimension)
        return (Sweep(draw=self.draw, propose=self.breed, accept=self.replace, width=size),)

    def draw(self, random: Random, dimension: int) -> Draws:
        winners = (self.swarm_size(dimension) + 1) // 2
        normals = random.normal(dimension, winners), random.normal(dimension, winners)
        return Draws(random.uniform_pair(dimension, winners), normals)

    def breed(self, draws: Draws, turn: Turn) -> Member:
        size, width = turn.swarm.size, turn.space.extent.width
        order = operators.best_first(turn.swarm.members.score)
        winners = jax.tree.map(compute_once, turn.swarm.take(order[: (size + 1) // 2]))

        points = winners.x, winners.best.x, turn.best.x
        weights = self.inertia, self.cognitive, self.social
        velocity = operators.velocity(winners.velocity, *points, draws.pulls, *weights)
        velocity = compute_once(operators.limit(velocity, self.max_velocity * width))
        fliers = winners._replace(x=winners.x + velocity, velocity=velocity)

        x, sigma = operators.self_adaptive_mutation(winners.x, winners.sigma, draws.normals)
        mutants = winners._replace(x=x, sigma=jnp.minimum(sigma, width))
        return jax.tree.map(
            lambda *halves: jnp.concatenate(halves, axis=-1)[..., :size], fliers, mutants
        )

    def replace(self, children: Member, draws: Any, turn: Turn) -> State:
        return turn.state._replace(swarm=turn.swarm.with_members(remember(children)))
