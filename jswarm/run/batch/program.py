"""The compiled functions that run a job, kept for the next job of the same shape."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.core import per_run
from jswarm.core.engine.state import Info, State
from jswarm.core.kernels import whole
from jswarm.core.kernels.simple import is_simple
from jswarm.core.problem.portions import equal_part
from jswarm.run.batch import hardware, loop, memory
from jswarm.run.batch.compiler import compile_for_cpu
from jswarm.run.batch.hardware import SHARED, SPLIT, Tiling, across
from jswarm.run.batch.lanes import Lanes, Own, Tile, Until, first_state, start
from jswarm.run.job import Job, Work
from jswarm.run.stopping import Outcome

LOG_LENGTH = 512  # whole bursts, so that the last cannot run past its end
_TINY = 24_000  # bytes of state, below which a lone tile takes longer to compile than to run
_WORTH_SPLITTING = 2_000_000  # bytes of state, above which a lone tile gains from all cores


def _kind(leaf: Any) -> tuple[Any, ...]:
    if isinstance(leaf, np.ndarray | np.generic):  # the common case, and much quicker than typeof
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    kind = jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


def signature(tree: Any) -> Any:
    """All that a compiled function knows of its arguments, in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple(map(_kind, leaves))
    settings = (
        jax.enable_x64,
        jax.numpy_dtype_promotion,
        jax.numpy_rank_promotion,
        jax.default_matmul_precision,
        jax.threefry_partitionable,
    )
    return structure, kinds, tuple(setting.value for setting in settings)


def signature_of(job: Job) -> Any:
    """That of what its runs share, and of what one of them has to itself."""
    shared, tables = per_run.split(job)
    return signature((shared, per_run.take(tables, 0)))


def example(signature: Any) -> Any:
    structure, kinds, _ = signature
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in kinds]
    return jax.tree.unflatten(structure, shapes)


class Outline(NamedTuple):
    """What a trace of a run's start shows.

    Attributes:
        shapes: The shapes and dtypes of one run's state.
        largest: The bytes of the largest value on the way.
        is_simple: See `core.kernels.simple`.
    """

    shapes: State
    largest: int
    is_simple: bool


@functools.lru_cache(maxsize=128)
def outline(signature: Any) -> Outline:
    """Tracing it also checks the objective's output."""

    def of_one(job: Job, own: Own) -> State:
        return first_state(per_run.joined(job, own), job.words)

    traced, shapes = jax.make_jaxpr(of_one, return_shape=True)(*example(signature))
    return Outline(shapes, memory.largest_array(traced.jaxpr), is_simple(traced.jaxpr))


def fitted(signature: Any, tiling: Tiling, runs: int) -> Tiling:
    """An accelerator's tiling for so many runs, narrowed if the objective's trace says so."""
    if tiling.width == 1 or hardware.is_cpu(tiling.devices[0]):
        return tiling
    widest = min(memory.widest(outline(signature).largest, tiling.devices[0]), tiling.width)
    return tiling._replace(width=equal_part(-(-runs // len(tiling.devices)), widest))


class Program:
    """`start` and `loop.advance`, compiled for one shape of job and of tile.

    Each method raises `memory.TooWide` if the tile does not fit its device.

    Attributes:
        tiling: That shape of tile.
        pace: The seconds that a step took last time, from which the next chunk's length follows.
    """

    def __init__(self, signature: Any, tiling: Tiling, logs: bool) -> None:
        self.pace = float("inf")
        self.tiling, self._x64 = tiling, jax.enable_x64.value
        self._job, own = example(signature)
        self._own, self._states = self._tile_of((own, outline(signature).shapes))
        self._records = LOG_LENGTH * logs
        self._advance: Any = None
        self._starts: dict[bool, Any] = {}
        self._sizes: list[Any] = []

    def prepare(self, starts: bool = False, resumes: bool = False) -> None:
        """Compile the loop and, if it `starts` runs, meanwhile that of new or continued ones."""
        if starts and resumes not in self._starts:
            with ThreadPoolExecutor(1) as aside:  # tracing the loop leaves the other cores idle
                compile_start = self._lower(self._traced_start(resumes))
                starting = aside.submit(compile_start)
                self.compiled_loop()
            self._starts[resumes] = starting.result()
        else:
            self.compiled_loop()
        for sizes in self._sizes:
            memory.check_compiled(sizes, self.tiling)

    def compiled_loop(self) -> Any:
        if self._advance is None:
            compile_loop = self._lower(self._traced_loop())
            self._advance = compile_loop()
        return self._advance

    def start(self, work: Work, runs: np.ndarray, states: State | None) -> tuple[Lanes, Outcome]:
        """The new lanes and their outcomes, which may still be being computed."""
        with self._context():
            return self._starts[states is not None](
                *work.of(runs), runs + np.int32(work.offset), states
            )

    def advance(self, work: Work, tile: Tile, until: Until) -> tuple[Lanes, Outcome, Info | None]:
        with self._context():
            lanes, outcome, log = self._advance(
                *work.of(tile.runs), tile.lanes, tile.live, np.array(until, np.int32)
            )
            return lanes, *to_numpy((outcome, log))

    def _tile_of(self, tree: Any) -> Any:
        lanes = self.tiling.lanes
        return jax.tree.map(lambda a: jax.ShapeDtypeStruct((lanes, *a.shape), a.dtype), tree)

    def _traced_loop(self) -> Any:
        lanes = Lanes(self._tile_of(self._job.words), self._states)
        examples = lanes, self._tile_of(np.True_), np.array(Until(), np.int32)
        function = functools.partial(loop.advance, records=self._records)
        return self._traced(function, (SPLIT, SPLIT, SHARED), examples, (2,) * self.tiling.donates)

    def _start_function(self) -> Callable[..., Any]:
        return start

    def _traced_start(self, resumes: bool) -> Any:
        examples = self._tile_of(np.int32(0)), self._states if resumes else None
        return self._traced(self._start_function(), (SPLIT, SPLIT), examples)

    def _traced(
        self, function: Callable[..., Any], specs: Any, examples: Any, donated: tuple[int, ...] = ()
    ) -> Any:
        tiling, places = self.tiling, dict[str, Any]()
        # A new function, so that JAX's own caches let go of it together with this program.
        function = functools.partial(function, tiling=tiling)
        function = across(tiling.devices, function, SHARED, SPLIT, *specs)
        if (spread := tiling.spread) is not None:
            of_job = jax.tree.unflatten(jax.tree.structure(self._job), spread.of_job)
            places["in_shardings"] = of_job, *[spread.of_others] * (1 + len(examples))
            places["out_shardings"] = spread.of_others
        elif len(tiling.devices) == 1 and not hardware.is_cpu(tiling.devices[0]):
            places["out_shardings"] = jax.sharding.make_single_device_sharding(tiling.devices[0])
        with self._context():
            jitted = jax.jit(function, donate_argnums=donated, **places)
            return jitted.trace(self._job, self._own, *examples)

    def _lower(self, traced: Any) -> Callable[[], Any]:
        """Do Python's part of compiling, and return what does XLA's."""
        is_whole = self.tiling.is_simple and whole.has_one(traced.jaxpr.jaxpr)
        with self._context():
            return functools.partial(self._compile, traced.lower(), is_whole)

    def _compile(self, lowered: Any, is_whole: bool) -> Any:
        tiling = self.tiling
        size = hardware.size_in_bytes(self._states)
        one_core = size < _WORTH_SPLITTING or tiling.lanes * tiling.threads > 1
        with self._context():
            if hardware.is_cpu(tiling.devices[0]):
                tiny = size < _TINY and tiling.threads == 1
                compiled = compile_for_cpu(lowered, one_core, tiny, is_whole, tiling.is_hasty)
            else:
                compiled = lowered.compile()
        self._sizes.append(compiled.memory_analysis())
        return compiled

    @contextlib.contextmanager
    def _context(self) -> Iterator[None]:
        # These settings belong to a thread, so the workers must be given the caller's.
        device = self.tiling.devices[0]
        # Naming the usual device would only make JAX trace its own functions again.
        is_usual = device == hardware.default_device()
        with (
            jax.enable_x64(self._x64),
            contextlib.nullcontext() if is_usual else jax.default_device(device),
            memory.watched(),
        ):
            yield


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


program_for = functools.lru_cache(maxsize=128)(Program)
