"""JAX's operations that only move elements about, in NumPy, since JAX would compile each."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jswarm.core.tracing.form import Step


def _broadcast(array: Any, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, array.shape, strict=True))
    spread = np.empty(shape, array.dtype)
    in_order = array.transpose(np.argsort(broadcast_dimensions))
    spread[...] = in_order.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return spread


def _reshape(array: Any, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (array if dimensions is None else array.transpose(dimensions)).reshape(new_sizes)


def _slice(array: Any, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _pad(array: Any, filling: Any, padding_config: Any) -> Any:
    for axis, (before, after, between) in enumerate(padding_config):
        places = before + np.arange(length := array.shape[axis]) * (between + 1)
        size = before + length + max(length - 1, 0) * between + after
        kept, rows = (places >= 0) & (places < size), np.moveaxis(array, axis, 0)
        padded = np.full((size, *rows.shape[1:]), filling)
        padded[places[kept]] = rows[kept]
        array = np.moveaxis(padded, 0, axis)
    return array


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda array, dimensions: np.flip(array, dimensions),
    "slice": _slice,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes[:-1], dtype=int), axis),
    "squeeze": lambda array, dimensions: array.squeeze(dimensions),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "tile": lambda array, reps: np.tile(array, reps),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
}


def moved(step: Step, arrays: list[np.ndarray]) -> list[np.ndarray]:
    """The outputs of one of the `MOVES`."""
    outputs = MOVES[step.name](*arrays, **step.params.values)
    return list(map(np.asarray, outputs if isinstance(outputs, list) else [outputs]))
