"""One short run of the default is interpreted, and takes the steps that a compiled one does."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jswarm
from jswarm.core.tapes import assembly
from jswarm.problems import rastrigin, rosenbrock
from jswarm.run import eager
from jswarm.run.batch.interpreter import interpreter_for
from tests.support import assert_equal

BOUNDS = [(-5, 5)] * 3
LOOPS = {"jit(start)", "jit(_start)", "jit(advance)"}
KINDS = {
    "plain": {},
    "constrained": {"inequalities": lambda x: x[:2] - 0.5, "equalities": lambda x: x[-1:] - x[0]},
}


def names(compiled):
    return {each["fun_name"] for each in compiled}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dimension", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_it_compiles_no_loop(kind, dimension, compilations):
    problem = jswarm.Problem(rosenbrock, [(-5, 5)] * dimension, **KINDS[kind])
    with compilations() as compiled:
        result = jswarm.minimize(problem, key=0, ftol=1e-9, history=True)
    assert not LOOPS & names(compiled)
    assert result.success
    assert_allclose(result.fun, jax.jit(rosenbrock)(result.x), rtol=1e-5, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_its_steps_are_those_of_the_compiled_loop(kind, x64, monkeypatch, compilations):
    problem = jswarm.Problem(rastrigin, BOUNDS, **KINDS[kind])

    def advanced(state, evaluations):
        return jswarm.minimize(
            problem, key=5, state=state, max_evals=evaluations, keep_state=True
        ).state

    def both(state, evaluations):
        with compilations() as compiled:
            interpreted = advanced(state, evaluations)
        assert not LOOPS & names(compiled)
        with monkeypatch.context() as patch:
            patch.setattr(eager, "_MOST_INTERPRETED", 0)
            return interpreted, advanced(state, evaluations)

    def compared(state, evaluations):
        found, expected = both(state, evaluations)
        jax.tree.map(lambda *pair: assert_allclose(*pair, rtol=1e-5, atol=1e-6), found, expected)
        return found

    state, turns = compared(None, 30), collections.Counter()
    for evaluations in (40, 1000, 28_000):
        state = advanced(state, evaluations)
        for _ in range(60):
            turns[turn := (int(state.memory.search), evaluations)] += 1
            state = (compared if turns[turn] < 4 else advanced)(state, int(state.nfev) + 5)
    assert len({seat for seat, _ in turns}) == len(state.memory.news)


@pytest.mark.slow
def test_float32_points_are_interpreted_under_x64_too(x64, compilations):
    with compilations() as compiled:
        result = jswarm.minimize(rosenbrock, np.array(BOUNDS, np.float32), key=0, max_evals=3000)
    assert not LOOPS & names(compiled)
    assert result.x.dtype == np.float32
    assert_allclose(result.x, 1, atol=1e-2)


def test_a_run_does_not_depend_on_how_it_is_watched(tmp_path):
    def solved(**options):
        result = jswarm.minimize(rastrigin, BOUNDS, key=1, max_evals=4000, **options)
        return result.x, result.fun, result.nfev

    expected = solved()
    assert_equal(solved(history=True), expected)
    assert_equal(solved(callback=lambda result: None), expected)
    assert_equal(solved(checkpoint=tmp_path), expected)


def test_a_run_continues_exactly():
    def solved(max_evals, state=None):
        options = {"max_evals": max_evals, "state": state, "keep_state": True}
        return jswarm.minimize(rastrigin, BOUNDS, key=2, **options)

    assert_equal(solved(80_000, solved(500).state), solved(80_000))


@pytest.mark.slow
def test_what_the_machine_cannot_run_is_compiled(monkeypatch, compilations):
    monkeypatch.setattr(assembly, "_LARGEST", 1)
    interpreter_for.cache_clear()
    with compilations() as compiled:
        result = jswarm.minimize(lambda x: jnp.sum((x - 1) ** 2), BOUNDS[:1], key=0, max_evals=500)
    interpreter_for.cache_clear()
    assert "jit(advance)" in names(compiled)
    assert_allclose(result.x, 1, atol=1e-4)
