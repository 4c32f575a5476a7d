"""The problem's edge: flat points go in, scores come out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.core import outputs
from jswarm.core.host import HostBatch
from jswarm.core.problem import Function, Problem
from jswarm.core.ranking import Score

_NEEDS_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def evaluate(problem: Problem, x: Array, keys: Array | None = None, wanted: Any = True) -> Score:
    """The score of a flat point, or of several along the last axis of `x`.

    Args:
        problem: What to evaluate.
        x: Shape `(dimension,)` or `(dimension, points)`.
        keys: For a noisy problem, one key for each point.
        wanted: False if the result will be thrown away, as happens under `vmap`. A host objective
            is then not called.
    """
    points = x if x.ndim == 2 else x[:, None]
    if problem.host:
        scores = _on_host(problem, points.T, wanted)
    else:
        value, inequalities, equalities = traced_outputs(problem, points, keys)
        # A wider objective keeps its precision.
        wider = jnp.issubdtype(value.dtype, jnp.floating) and value.itemsize > x.itemsize
        dtype = value.dtype if wider and not jax.typeof(value).weak_type else x.dtype
        scores = outputs.score(value, inequalities, equalities, problem.tolerance, dtype)
    return scores if x.ndim == 2 else jax.tree.map(lambda leaf: leaf[0], scores)


def traced_outputs(problem: Problem, points: Array, keys: Array | None = None) -> tuple[Any, ...]:
    """The values, inequalities and equalities at flat points of shape `(dimension, points)`."""

    def call(name: str, function: Function | None, keys: Array | None = None) -> Any:
        def checked(key: Array | None, flat: Array) -> Array:
            x, batch = problem.layout.decode(flat), flat.shape[:-1]
            output = _trace(name, function, *(() if key is None else (key,)), x, *problem.args)
            if name == "the objective":
                return jnp.asarray(outputs.values(output, batch))
            return jnp.asarray(outputs.residuals(name, output, batch))

        if function is None:
            return None
        key = None if keys is None else keys[0]
        if problem.vectorized:
            return checked(key, points.T)
        if points.shape[1] == 1:  # without vmap, the objective's own `cond` stays a branch
            return checked(key, points[:, 0])[None]
        return jax.vmap(checked, in_axes=(0, 1))(keys, points)

    return (
        call("the objective", problem.fun, keys),
        call("inequalities", problem.inequalities),
        call("equalities", problem.equalities),
    )


def _trace(name: str, function: Any, *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (TypeError, ValueError, IndexError) as error:
        # NumPy wraps JAX's error when it assigns to an element; JAX's own refusal is a TypeError.
        refused = isinstance(error, _NEEDS_NUMBERS) or isinstance(error.__cause__, _NEEDS_NUMBERS)
        if not refused and "JAX arrays are immutable" not in str(error):
            error.add_note(
                f"jswarm gives {name} one point at a time; for a batch along the first axis, "
                "use jswarm.Problem(fun, bounds, vectorized=True)."
            )
            raise
        raise TypeError(
            f"JAX cannot trace {name}: it calls NumPy on x or on args, branches on them, or "
            "writes to them. Write it with jax.numpy, or run it as ordinary Python with "
            "jswarm.Problem(fun, bounds, host=True)."
        ) from error


def _on_host(problem: Problem, points: Array, wanted: Any) -> Score:
    def callback(problem: Problem, points: Array, wanted: Array) -> Score:
        batch = HostBatch(problem, points)
        return batch.evaluate() if wanted else batch.scores_so_far()

    column: Any = jax.ShapeDtypeStruct(points.shape[:1], points.dtype)
    shape = Score(column, column if problem.constrained else None)

    @jax.custom_jvp
    def call(*operands: Any) -> Score:
        return jax.pure_callback(callback, shape, *operands, vmap_method="sequential")

    @call.defjvp
    def refuse(*_: Any) -> Any:
        raise TypeError("a problem with host=True has no gradient: write it with jax.numpy")

    return call(problem, points, jnp.asarray(wanted))
