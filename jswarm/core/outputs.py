"""Checking what the user's functions return, and turning it into scores."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswarm.core import checks
from jswarm.core.layout import as_array, namespace
from jswarm.core.ranking import Score


def _real_array(name: str, output: Any, need: str) -> Any:
    try:
        array = output if isinstance(output, jax.Array) else as_array(output)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"):
        got = f"dtype {array.dtype}" if isinstance(output, jax.Array) else checks.describe(output)
        raise TypeError(f"{name} must return {need}, got {got}")
    return array


def values(output: Any, batch: tuple[int, ...] = ()) -> Any:
    """The objective's output, as one real number for each point."""
    need = f"{batch[0]} real numbers, one for each point" if batch else "one real number"
    array = _real_array("the objective", output, need)
    if array.shape not in (batch, (*batch, 1)):
        raise ValueError(f"the objective must return {need}, got shape {array.shape}")
    return array.reshape(batch)


def residuals(name: str, output: Any, batch: tuple[int, ...] = ()) -> Any:
    """A constraint function's output, as one vector for each point."""
    need = "an array of real numbers" + (f" with {batch[0]} rows" if batch else "")
    array = _real_array(name, output, need)
    if array.shape[: len(batch)] != batch:
        raise ValueError(f"{name} must return {need}, got shape {array.shape}")
    return array.reshape((*batch, -1))


def score(value: Any, inequalities: Any, equalities: Any, tolerance: Any, dtype: Any) -> Score:
    """The score of checked outputs; a kind of constraint that the problem lacks is None."""
    excesses = []
    if inequalities is not None:
        excesses.append(inequalities.astype(dtype))
    if equalities is not None:
        allowed = namespace(tolerance).asarray(tolerance, dtype)
        excesses.append(abs(equalities.astype(dtype)) - allowed)
    violations = [namespace(excess).maximum(excess, 0).sum(axis=-1) for excess in excesses]
    return Score.of(value.astype(dtype), sum(violations) if violations else None)


def check_resolution(first_values: Any, dtype: Any) -> None:
    """Warn if rounding a host objective's first values to `dtype` would hide their differences."""
    exact = np.asarray(first_values, float)
    exact = exact[np.isfinite(exact)]
    with np.errstate(over="ignore"):
        rounded = exact.astype(dtype)
    if 2 * len(np.unique(rounded)) < len(np.unique(exact)):
        checks.warn_of_precision(
            f"float32 cannot tell the objective's values near {exact[0]:g} apart"
        )
