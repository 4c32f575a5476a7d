"""`minimize` inside `jit`, `vmap` or `grad`: the whole batch as one computation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm.core import checks
from jswarm.core.state import Info, State
from jswarm.run import hardware, loop
from jswarm.run.hardware import SHARED, SPLIT, across
from jswarm.run.job import Job, Plan
from jswarm.run.ledger import completed
from jswarm.run.stopping import Outcome


def search(
    job: Job, plan: Plan, shapes: State, states: State | None, records: int
) -> tuple[Outcome, Info | None, State | None]:
    """Run a batch to its end, one tile after another. The history has `records` entries."""
    devices = (None,) if plan.mesh is None else tuple(plan.mesh.devices.flat)
    share = -(-plan.runs // len(devices))
    width = hardware.tiling(job, plan._replace(mesh=None), shapes, share, threaded=False).width
    tiles = len(devices) * -(-share // width)

    def run_tile(job: Job, runs: Array, states: State | None) -> Any:
        lanes, first = loop.start(job, runs, states)
        live = first.running & (runs < plan.runs)
        lanes, last, log = loop.advance(
            job, lanes, live, checks.LARGEST_COUNT, 0, records=records, stride=plan.stride
        )
        if log is not None:
            log = jax.tree.map(lambda a, b: jnp.hstack([a[:, None], b[:, :-1]]), first.info, log)
            log = completed(log, last.info, last.nit - first.nit, plan.stride)
        return last, log, lanes.state if plan.keep_state else None

    def run_share(job: Job, runs: Array, states: State | None) -> Any:
        return lax.map(lambda tile: run_tile(job, *tile), (runs, states))

    runs = jnp.arange(tiles * width, dtype=jnp.int32).reshape(tiles, width)
    states = jax.tree.map(lambda leaf: leaf[jnp.minimum(runs, plan.runs - 1)], states)
    found = across(devices, run_share, SHARED, SPLIT, SPLIT)(job, runs, states)
    return jax.tree.map(lambda leaf: leaf.reshape(runs.size, *leaf.shape[2:])[: plan.runs], found)
