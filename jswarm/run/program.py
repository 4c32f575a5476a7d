"""The compiled functions that run a job, kept for the next job of the same shape."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jswarm.core import engine
from jswarm.core.state import Info, State
from jswarm.run import hardware, loop
from jswarm.run.compiler import compile_for_cpu
from jswarm.run.hardware import SHARED, SPLIT, Tiling, across
from jswarm.run.job import Job
from jswarm.run.stopping import Outcome

LOG_LENGTH = 512
_WORTH_SPLITTING = 2_000_000  # bytes of state, above which a lone tile gains from all cores


def signature(tree: Any) -> Any:
    """All that a compiled function knows of its arguments, in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
    settings = (
        jax.enable_x64,
        jax.numpy_dtype_promotion,
        jax.numpy_rank_promotion,
        jax.default_matmul_precision,
        jax.threefry_partitionable,
    )
    return structure, kinds, tuple(setting.value for setting in settings)


def _example(signature: Any) -> Any:
    structure, kinds, _ = signature
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds]
    return jax.tree.unflatten(structure, shapes)


def _first_state(job: Job) -> State:
    return engine.initialise(job.algorithm, job.words, job.problem, job.budget, job.x0)


@functools.lru_cache(maxsize=128)
def state_shapes(signature: Any) -> State:
    """The shapes and dtypes of one run's state. Tracing it also checks the objective's output."""
    return jax.eval_shape(lambda job: _first_state(job), _example(signature))


class Program:
    """`loop.start` and `loop.advance`, compiled for one shape of job and of tile.

    Attributes:
        pace: The seconds that a step took last time, from which the next chunk's length follows.
    """

    def __init__(self, signature: Any, tiling: Tiling, resumes: bool, logs: bool) -> None:
        def tile_of(leaf: Any) -> Any:
            return jax.ShapeDtypeStruct((tiling.lanes, *leaf.shape), leaf.dtype)

        def compiled(function: Callable[..., Any], specs: tuple[Any, ...], *examples: Any) -> Any:
            lowered = jax.jit(across(tiling.devices, function, *specs)).lower(*examples)
            if not hardware.is_cpu(tiling.devices[0]):
                return lowered.compile()
            small = hardware.size_in_bytes(states) < _WORTH_SPLITTING
            return compile_for_cpu(lowered, one_core=small or tiling.lanes * tiling.threads > 1)

        self.pace = float("inf")
        self._x64, self._device = jax.enable_x64.value, tiling.devices[0]
        job, number = _example(signature), np.int32(0)
        states = jax.tree.map(tile_of, state_shapes(signature))
        lanes = loop.Lanes(tile_of(job.words), states)
        advance = functools.partial(loop.advance, records=LOG_LENGTH * logs)
        with self._context():
            runs, given = tile_of(number), states if resumes else None
            start = functools.partial(loop.start)  # a new object, which JAX's caches do not pin
            self._start = compiled(start, (SHARED, SPLIT, SPLIT), job, runs, given)
            specs = (SHARED, SPLIT, SPLIT, SHARED, SHARED)
            self._advance = compiled(advance, specs, job, lanes, tile_of(np.True_), number, number)

    @contextlib.contextmanager
    def _context(self) -> Iterator[None]:
        # These settings belong to a thread, so the workers must be given the caller's.
        with jax.enable_x64(self._x64), jax.default_device(self._device):
            yield

    def start(self, job: Job, runs: np.ndarray, states: State | None) -> tuple[loop.Lanes, Outcome]:
        with self._context():
            lanes, outcome = self._start(job, runs, states)
        return lanes, to_numpy(outcome)

    def advance(
        self, job: Job, runs: Any, lanes: loop.Lanes, live: np.ndarray, steps: int, spare: int
    ) -> tuple[loop.Lanes, Outcome, Info | None]:
        with self._context():
            lanes, outcome, log = self._advance(job, lanes, live, np.int32(steps), np.int32(spare))
        return lanes, to_numpy(outcome), to_numpy(log)


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


program_for = functools.lru_cache(maxsize=128)(Program)
