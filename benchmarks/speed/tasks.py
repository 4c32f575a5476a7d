"""What is being optimized, written once for JAX and NumPy, and how jswarm is called on it."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

import jswarm

LOWER, UPPER = -5.0, 10.0  # the box of pygmo's own Rosenbrock function
INERTIA, PULL = jswarm.PSO.inertia, jswarm.PSO.social
SPEED_LIMIT = 0.2  # of the range; the best of those tried, for each swarm that has one


def rosenbrock(x, arrays=jnp):
    return arrays.sum(100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (x[..., :-1] - 1) ** 2, axis=-1)


@functools.cache
def _layers(dimension):
    rng = np.random.default_rng(0)
    return rng.normal(size=(dimension, 256)) / 30, rng.normal(size=(256, 32)) / 16


def network(x, arrays=jnp):
    """Find the input of a fixed neural network that gives the same output as x = 1."""
    first, second = (arrays.asarray(layer, x.dtype) for layer in _layers(x.shape[-1]))
    wanted = np.tanh(_layers(x.shape[-1])[0].sum(axis=0)).astype(x.dtype)
    return arrays.sum(((arrays.tanh(x @ first) - wanted) @ second) ** 2, axis=-1)


@dataclasses.dataclass(frozen=True)
class Task:
    runs: int = 1024
    size: int = 50
    dimension: int = 30
    generations: int = 200
    fun: object = rosenbrock

    @property
    def evaluations(self):
        return self.size * (self.generations + 1)

    @property
    def problem(self):
        return jswarm.Problem(self.fun, jswarm.Box(LOWER, UPPER, shape=self.dimension))


def solver(problem, algorithm, **options):
    def call():
        result = jswarm.minimize(problem, algorithm=algorithm, key=0, **options)
        return result.fun, result.nfev

    return call


def ours(task, kind=jswarm.PSO):
    return solver(task.problem, kind(size=task.size), runs=task.runs, max_evals=task.evaluations)
