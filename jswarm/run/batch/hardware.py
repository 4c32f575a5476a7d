"""Fitting a batch to the machine: how many runs go side by side, and on how many threads."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jswarm.core import checks, per_run
from jswarm.core.problem.portions import equal_part
from jswarm.core.tracing.survey import survey
from jswarm.run.batch.capacity import capacity, is_cpu
from jswarm.run.batch.cores import cores
from jswarm.run.job import Job, Plan

_CACHED_BYTES = 330_000  # of state that a generational step passes over again and again
_ROW_BYTES = 8_000_000  # a steady-state step touches one row of each run at a time
_WIDEST_GROUP = 256
_WIDEST_ROW_GROUP = 32
_TILE_BYTES = 8_000_000
_DEEPEST_TILE, _MOST_ALONE = 8, 64
_MODEST_RUNS, _FEW_VARIABLES = 256, 5
_LONG_RUN = 20_000  # evaluations, which take some milliseconds
_STATES_IN_A_DEVICE = 8  # a first guess at the memory that a step needs, in states
BURST = 32
_FEWEST_BURSTS = 4  # in a budget, since most of the last may be in vain
_ASSUMED_WORKERS = 64  # of an executor that does not say

SHARED, SPLIT = PartitionSpec(), PartitionSpec("runs")


class Spread(NamedTuple):
    """Where the arguments of a loop are, if devices share its evaluations and not its runs."""

    of_job: tuple[Any, ...]
    of_others: Any


class Tiling(NamedTuple):
    """The shape of a tile, and how many `threads` have one each at a time.

    `width` runs go side by side on each of `devices`. A tile holds `depth` such groups, so that it
    can replace runs that end without coming back to Python.

    Attributes:
        burst: The steps that are taken before asking whether to go on.
        holds: On an accelerator, whether a run's state is kept as it was when the run stopped.
        spread: For an objective that is evaluated on several devices.
        is_simple: Whether the objective is, so that a CPU's loop may be rearranged.
        sideways: Whether a group's runs lie along the last axis, if there are enough of them.
        is_hasty: Whether compiling sooner matters more than running a tenth faster.
    """

    width: int
    depth: int
    devices: tuple[Any, ...]
    threads: int
    burst: int = 1
    holds: bool = False
    spread: Spread | None = None
    is_simple: bool = False
    sideways: bool = False
    is_hasty: bool = False

    @property
    def donates(self) -> bool:
        """Whether the loop overwrites its states. Those that are wanted must outlive a Ctrl-C."""
        return not (self.holds or is_cpu(self.devices[0]))

    @property
    def group(self) -> int:
        return self.width * len(self.devices)

    @property
    def lanes(self) -> int:
        return self.group * self.depth


def default_device() -> Any:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def has_mesh() -> bool:
    """Whether the caller has set a mesh, with `jax.set_mesh`."""
    return not jax.sharding.get_abstract_mesh().empty


def no_mesh() -> Any:
    """A context in which runs are placed by jswarm, and not by a mesh that the caller has set."""
    return jax.set_mesh(None) if has_mesh() else contextlib.nullcontext()


@contextlib.contextmanager
def exactly() -> Iterator[None]:
    """Where a host problem's steps are computed: scores are float64, whatever the points are."""
    with jax.enable_x64(), no_mesh():
        yield


def automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names)


def usable(mesh: Mesh) -> Mesh:
    """A mesh with explicit axes works only where the caller has set it."""
    return mesh if has_mesh() else automatic(mesh)


def mesh_of(job: Job) -> Any:
    """The devices that share each evaluation of a captured job, if any do."""
    return survey(job.problem).mesh or job.problem.portions.mesh


def sharding(devices: tuple[Any, ...], spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("runs",)), spec)


def across(devices: tuple[Any, ...], function: Callable[..., Any], *specs: Any) -> Any:
    """`function` on each device's share of the runs. The devices never wait for each other."""
    if len(devices) == 1:
        return function
    mesh = sharding(devices, SPLIT).mesh
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=SPLIT, check_vma=False)


def size_in_bytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def tiling(
    job: Job, plan: Plan, state: Any, runs: int, threaded: bool = True, is_simple: bool = False
) -> Tiling:
    """How to lay out `runs` runs, each with a state shaped like `state`."""
    devices = (default_device(),) if plan.mesh is None else tuple(plan.mesh.local_devices)
    if job.problem.host:
        pool = job.problem.executor if threaded else None
        workers = 1 if pool is None else getattr(pool, "_max_workers", None) or _ASSUMED_WORKERS
        return Tiling(1, 1, devices, min(runs, workers))
    spread = None
    if threaded and isinstance(mesh := mesh_of(job), Mesh):
        devices, spread = (mesh.devices.flat[0],), _spread(job, mesh)
    sweeps = job.algorithm.sweeps(job.problem.dimension)
    points = max(state.swarm.size, *(sweep.width or 1 for sweep in sweeps))
    most = runs if job.problem.portions.chunk is None else job.problem.portions.chunk // points
    if job.problem.tape is not None:
        return Tiling(1, 1, devices, 1, is_hasty=True)
    if is_cpu(devices[0]):
        threads = cores() if threaded and plan.mesh is None and spread is None else 1
        is_simple &= len(devices) == 1 and spread is None
        return _on_cpus(job, state, runs, most, devices, threads, is_simple)._replace(spread=spread)
    width = equal_part(-(-runs // len(devices)), min(_widest_on(devices[0], state), most))
    steps = np.inf if checks.is_traced(job.budget) else job.budget // sweeps[0].evaluations
    is_brisk = not (plan.is_watched or survey(job.problem).waits)
    burst = BURST if is_brisk and steps >= _FEWEST_BURSTS * BURST else 1
    return Tiling(width, 1, devices, 1, burst, plan.keep_state, spread)


def _widest_on(accelerator: Any, state: Any) -> int:
    return int(capacity(accelerator) // (_STATES_IN_A_DEVICE * size_in_bytes(state)))


def _on_cpus(
    job: Job,
    state: Any,
    runs: int,
    most: int,
    devices: tuple[Any, ...],
    threads: int,
    is_simple: bool,
) -> Tiling:
    size, sweeps = size_in_bytes(state), job.algorithm.sweeps(job.problem.dimension)
    is_steady = state.swarm.by_row and sweeps[0].rounds > 1
    # Alone, a run skips what is not its turn. That pays in a whole loop, which an SVD rules out.
    goes_alone = is_simple and job.algorithm.branches and not job.problem.least_squares
    if goes_alone:
        widest = 1
    elif is_steady:
        widest = min(_ROW_BYTES // size, _WIDEST_ROW_GROUP)
    else:
        # Wide groups save dispatches, and narrow ones idle less when runs end at different times.
        modest = max(runs // (16 * threads), _WIDEST_ROW_GROUP)
        widest = min(_CACHED_BYTES // size, modest, _WIDEST_GROUP)
    widest = min(2 ** (max(widest, 1).bit_length() - 1), most)
    share = -(-runs // (threads * len(devices)))
    width = equal_part(share, widest)
    # This changes rounding, so it must not depend on the budget, which a continued run raises.
    is_hasty = goes_alone and 1 < runs <= _MODEST_RUNS and job.problem.dimension <= _FEW_VARIABLES
    deepest = min(_TILE_BYTES // (size * width), _MOST_ALONE if goes_alone else _DEEPEST_TILE)
    # Replacing runs within the loop takes longer to compile than Python takes to hand out a few.
    if len(devices) > 1 or (is_hasty and job.budget >= _LONG_RUN):
        deepest = 1
    depth = equal_part(-(-share // width), deepest)
    threads = min(threads, -(-runs // (width * depth)))
    return Tiling(width, depth, devices, threads, is_simple=is_simple)._replace(
        sideways=is_simple and is_steady, is_hasty=is_hasty
    )


def _spread(job: Job, mesh: Mesh) -> Spread:
    """Data that already lie on the mesh stay as they are. All else is on every device."""
    everywhere = NamedSharding(automatic(mesh), SHARED)

    def of(leaf: Any) -> Any:
        there = getattr(getattr(leaf, "sharding", None), "mesh", None)
        is_there = there is not None and list(there.devices.flat) == list(mesh.devices.flat)
        return leaf.sharding if is_there else everywhere

    return Spread(tuple(map(of, jax.tree.leaves(per_run.split(job)[0]))), everywhere)
