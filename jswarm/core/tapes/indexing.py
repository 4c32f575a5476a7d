"""Where the windows of an indexed read or write lie in an array, as operations on its indices."""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jswarm.core.tapes.elements import TRUTH, Elements, Places, Unfit
from jswarm.core.tapes.machine import INDEX
from jswarm.core.tracing.form import Step


class Windows(NamedTuple):
    """For each element of what is read or written.

    Attributes:
        flat: Its index in the flattened array.
        inside: Whether its window was in range, if any other is to be left out and not moved.
    """

    flat: Places
    inside: Places | None


def windows(program: Elements, step: Step, indices: list[Places]) -> Windows:
    """Those of a `gather`, `scatter`, `dynamic_slice` or `dynamic_update_slice`."""
    settings, kinds = step.params.values, [program.kinds[slot] for slot in step.inputs]
    shape, (numbers, mode) = kinds[0].shape, map(settings.get, ("dimension_numbers", "mode"))
    if numbers is None:
        sizes = settings["slice_sizes"] if step.name == "dynamic_slice" else kinds[1].shape
        return _of(program, shape, dict(enumerate(indices)), kinds[-1].dtype, sizes, False)
    kept, dropped, axes, batching, _ = numbers
    if batching:
        raise Unfit
    if step.name == "gather":
        sizes, leaves_out = settings["slice_sizes"], mode == lax.GatherScatterMode.FILL_OR_DROP
    else:
        given = (kinds[2].shape[axis] for axis in kept)
        sizes = [1 if axis in dropped else next(given) for axis in range(len(shape))]
        leaves_out = mode != lax.GatherScatterMode.CLIP
    starts = {axis: indices[0][..., place] for place, axis in enumerate(axes)}
    batch = indices[0].ndim - 1

    def arranged(places: Places) -> Places:
        places = places.squeeze(tuple(batch + axis for axis in dropped))
        return np.moveaxis(places, range(batch, places.ndim), kept)

    flat, inside = _of(program, shape, starts, kinds[1].dtype, sizes, leaves_out)
    return Windows(arranged(flat), None if inside is None else arranged(inside))


def _of(
    program: Elements, shape: Any, starts: dict[int, Places], dtype: Any, sizes: Any, checks: bool
) -> Windows:
    """With the axes of the `starts`, and then those of the array."""
    everywhere = np.arange(math.prod(shape), dtype=INDEX).reshape(shape)
    flat = program.constant(np.asarray(everywhere[tuple(map(slice, sizes))]))
    inside, emit = program.constant(np.array(True)) if checks else None, program.emit
    for axis, start in starts.items():
        start, last = start.reshape(start.shape + (1,) * len(shape)), shape[axis] - sizes[axis]
        moved = emit("clamp", 0, start, int(last), on=dtype)
        if checks:
            inside = emit("and", inside, emit("eq", start, moved, on=dtype), on=TRUTH)
        offset, stride = program.converted(moved, dtype, INDEX), math.prod(shape[axis + 1 :])
        offset = offset if stride == 1 else emit("mul", offset, stride, on=INDEX)
        flat = emit("add", flat, offset, on=INDEX)
    return Windows(flat, None if inside is None else np.broadcast_to(inside, flat.shape))
