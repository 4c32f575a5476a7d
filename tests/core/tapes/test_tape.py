"""A function on a tape computes what `jax.jit` of it does, and one that cannot is left alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jswarm
from jswarm.core.tapes.recording import recorded
from jswarm.problems import ackley, griewank, rastrigin, rosenbrock

TIMES, MATRIX = np.linspace(0, 2, 30), np.random.default_rng(0).normal(size=(5, 4))
ON_TAPE = {
    "rosenbrock": rosenbrock,
    "rastrigin": rastrigin,
    "ackley": ackley,
    "griewank": griewank,
    "fit": lambda x: x[0] * jnp.exp(-abs(x[1]) * TIMES) * jnp.sin(x[2] * TIMES + x[3]) - TIMES,
    "network": lambda x: jax.nn.sigmoid(jnp.tanh(MATRIX @ x) @ MATRIX) @ jax.nn.relu(x),
    "matrices": lambda x: x.reshape(2, 2).T @ MATRIX[:2, :3],
    "moves": lambda x: jnp.pad(jnp.roll(x, 1)[::-1], 1)[np.array([0, 4, 2])] * jnp.stack([*x[:3]]),
    "powers": lambda x: jnp.stack(
        [x[0] ** 7, x[1] ** -2, x[2] ** 0, abs(x[3]) ** x[0], 2.0 ** x[1]]
    ),
    "choices": lambda x: jnp.where((x > 1) | ~(x >= -1) & (x != 0), -x, jnp.clip(x, -0.5, 0.5)),
    "truths": lambda x: jnp.where(
        jnp.any(x < 0) & jnp.all(jnp.isfinite(1 / x)) | x.astype(bool), x, 2
    ),
    "cover": lambda x: jnp.where((MATRIX > 0) @ (x > 0) == (MATRIX[:, 0] > 0), x[0], x[1]),
    "extremes": lambda x: (x.max(), x.min(), x.prod(), jnp.floor(x), jnp.linalg.norm(x)),
    "undefined": lambda x: jnp.log(x) + jnp.sqrt(x) / x,
    "signed zeros": lambda x: jnp.tanh(1 / jnp.stack([(-2 * jnp.maximum(x - 5, 0)).sum(), x[0]])),
    "turned": lambda x: jax.lax.broadcast_in_dim(jnp.outer(x, MATRIX[0, :2]), (2, 3, 4), (2, 0)),
    "by number": lambda x: jax.lax.select_n(np.array([0, 5, 1, 2], np.int32), x, 2 * x, 3 * x),
    "clamped": lambda x: jax.lax.clamp(x[0], x, x[1] + 1),
    "constant": lambda x: {"same": x, "fixed": jnp.arange(2, dtype=x.dtype)},
}
OFF_TAPE = {
    "long": lambda x: jnp.sum((x[:, None] - np.arange(200.0)) ** 2),
    "wide": lambda x: jnp.sum(x[0] * np.ones(5000)),
    "sorted": lambda x: jnp.sort(x)[1],
    "looked up": lambda x: jnp.asarray(TIMES)[x[0].astype(int)],
    "out of range": lambda x: x.at[np.array([1, 9])].get(mode="fill", fill_value=1.0),
    "filled with NaN": lambda x: jnp.take(x, np.array([1, 9])),
    "narrowed": lambda x: x.astype(jnp.float32).astype(x.dtype),
    "looped": lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * x, x),
    "printed": lambda x: (jax.debug.print("{}", x), x)[1],
    "masked": lambda x: (x > 0) * jnp.log(x),
    "counted": lambda x: (x < 1) @ x,
    "cancelled": lambda x: jnp.log(jnp.exp(1000 * x)),
    "ratio": lambda x: jnp.exp(1000 * x) / jnp.exp(1000 * x[::-1]),
    "whole": lambda x: jnp.argmin(x),
    "convolved": lambda x: jnp.convolve(x, TIMES[:2]),
    "solved": lambda x: jax.scipy.linalg.solve_triangular(MATRIX[:4], jnp.outer(x, TIMES[:3])),
    "empty": lambda x: (x, np.zeros(0)),
}
played = jax.jit(lambda tape, points: tape(points))


@pytest.mark.parametrize("name", ON_TAPE)
def test_it_computes_what_jit_does(name, x64):
    points = np.random.default_rng(1).uniform(-2, 2, (12, 4))
    points[:4] = [[0, 0, 0, 0], [1, -1, 0.5, -0.0], [np.inf, 1, -2, 3], [1, np.nan, 2, 1]]
    tape = recorded(ON_TAPE[name], 4, np.float64)
    expected = jax.jit(jax.vmap(ON_TAPE[name]))(points)
    jax.tree.map(
        lambda *pair: assert_allclose(*pair, 1e-12, 1e-14), played(tape, points.T), expected
    )


@pytest.mark.parametrize("name", OFF_TAPE)
def test_what_it_cannot_compute_gets_no_tape(name, x64):
    assert recorded(OFF_TAPE[name], 4, np.float64) is None


@pytest.mark.parametrize("dimension", [3, pytest.param(6, marks=pytest.mark.slow)])
def test_the_next_objective_of_the_default_compiles_no_loop(dimension, compilations):
    def solved(fun, **options):
        return jswarm.minimize(fun, [(-5, 5)] * dimension, key=0, **options)

    assert_allclose(solved(rosenbrock).x, 1, atol=1e-2)
    centre = MATRIX.flat[:dimension]
    with compilations() as compiled:
        shifted = solved(lambda x, to: jnp.sum(1 - jnp.cos((x - to) / 4)), args=(centre,))
    assert not {"jit(start)", "jit(advance)"} & {each["fun_name"] for each in compiled}
    assert_allclose(shifted.x, centre, atol=1e-2)
