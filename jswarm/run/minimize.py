"""The one call that runs any algorithm."""

import functools
import os
from typing import Any

import jax
import numpy as np

from jswarm.core import checks
from jswarm.core.algorithm import Algorithm
from jswarm.core.state import State
from jswarm.run import eager, fingerprint, hardware, implicit, processes, request, traced
from jswarm.run import polish as polishing
from jswarm.run.checkpoint import Checkpoint
from jswarm.run.job import Job, Plan
from jswarm.run.result import Found, Result, attach


def minimize(
    fun_or_problem: Any,
    bounds: Any = None,
    *,
    key: Any,
    algorithm: Algorithm | None = None,
    runs: int | None = None,
    max_evals: Any = None,
    target: Any = None,
    patience: Any = None,
    x0: Any = None,
    history: bool | int = False,
    progress: bool | str = False,
    polish: Any = None,
    keep_state: bool = False,
    state: State | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Result:
    """Minimise a function, in one run or many.

    It also works inside `jit`, `vmap` and `grad`. If an exception or Ctrl-C ends an ordinary call,
    the exception carries what had been found as its attribute `partial_result`.

    Args:
        fun_or_problem: A `Problem`, or a function of one point.
        bounds: For a function, its box: a `Box`, `[(low, high), ...]` or `(lower, upper)`.
        key: An int or a JAX key. Run `i` draws from `jax.random.fold_in(key, i)`.
        algorithm: Which algorithm. The default may improve between releases; naming one pins it.
        runs: How many independent runs. Every field of the result gains a leading axis.
        max_evals: The most evaluations of a run; 10,000 for each variable by default.
        target: Stop once a feasible value is at or below this.
        patience: Stop after this many steps without improvement.
        x0: One start point or several. The result is never worse than they are.
        history: True records the best value after every step; a number, after every so many.
        progress: True shows a progress bar; a string also labels it.
        polish: An optax optimizer that refines the best point with the end of the budget.
        keep_state: Fill `result.state`.
        state: Continue from an earlier `result.state`. `max_evals` counts from the very start.
        checkpoint: A folder in which to save progress, and from which the same call resumes.
        mesh: The devices among which to share the runs.

    >>> box, swarm = [(-5, 5)] * 4, jswarm.PSO()
    >>> minimize(lambda x: x @ x, box, algorithm=swarm, key=0, target=1e-8).status
    <Status.TARGET: 1>
    """
    problem = request.problem_of(fun_or_problem, bounds)
    if state is not None:
        runs, max_evals = request.continued(state, runs, max_evals, x0, polish)
    job = request.job_of(problem, algorithm, key, max_evals, target, patience, x0)
    plan = request.plan_of(job, runs, history, keep_state, mesh)
    if not isinstance(progress, str):
        checks.flag("progress", progress)
    budget = job.budget
    if polish is not None:
        polishing.check(polish, problem)
        size = job.algorithm.swarm_size(problem.dimension)
        job = job._replace(budget=polishing.swarm_budget(budget, size))

    def result_of(found: Found) -> Result:
        found = found._replace(states=fingerprint.stamped(found.states, problem))
        found = jax.tree.map(lambda leaf: leaf[0], found) if runs is None else found
        return Result(found.outcome, problem.layout, job.limits, found.history, found.states)

    if checks.is_transformed() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        if progress or checkpoint is not None:
            raise ValueError("progress and checkpoint do not work inside jit, vmap or grad")
        sizes = request.sized(job, plan, state, runs)
        return result_of(
            _as_one_computation(job, budget, sizes.states, plan, sizes.records, polish)
        )

    def salvage(error: BaseException, found: Found) -> None:
        attach(error, _on_device(result_of(found), None))

    with jax.set_mesh(None):  # runs are placed by `mesh` alone, not by a mesh that the caller set
        sizes = request.sized(job, plan, state, runs)
        saves = None if checkpoint is None else Checkpoint(checkpoint, job, plan, sizes.states)
        found = eager.search(
            job, plan, sizes, progress=progress, checkpoint=saves, on_error=salvage
        )
        if polish is not None:
            try:
                outcome = polishing.polished(polish, problem, job.limits, budget, found.outcome)
                found = found._replace(outcome=jax.tree.map(np.asarray, outcome))
            except BaseException as error:
                salvage(error, found)
                raise
        return _on_device(result_of(found), mesh)


@functools.partial(jax.jit, static_argnames=("plan", "records", "polish"))
def _as_one_computation(
    job: Job, budget: Any, states: State | None, plan: Plan, records: int, polish: Any
) -> Any:
    def search() -> Found:
        found = traced.search(job, plan, request.shapes_of(job), states, records)
        if polish is None:
            return found
        outcome = polishing.polished(polish, job.problem, job.limits, budget, found.outcome)
        return found._replace(outcome=outcome)

    return implicit.differentiable(job.problem, search)


_transferred = jax.jit(lambda arrays: arrays)  # several times quicker than device_put


def _on_device(result: Result, mesh: Any) -> Result:
    """The result as JAX arrays: shared out over a mesh of one host, if its runs divide evenly."""
    if mesh is None or processes.spans_hosts(mesh) or len(result.fun) % mesh.size:
        # A history's length differs from call to call, and must not make anything compile.
        small = _transferred(result._replace(history=None, state=None))
        if result.history is None and result.state is None:
            return small
        return small._replace(**jax.device_put({"history": result.history, "state": result.state}))
    return jax.device_put(result, hardware.sharding(tuple(mesh.devices.flat), hardware.SPLIT))
