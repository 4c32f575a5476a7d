"""`minimize` outside any transformation: tiled, threaded and interruptible."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jswarm.core import per_run
from jswarm.core.problem import rounding
from jswarm.core.problem.capture import capture_problem
from jswarm.core.problem.problem import Problem
from jswarm.core.problem.taping import taped
from jswarm.run import confirmation, sizing
from jswarm.run.batch import compiler, hardware, placement, processes
from jswarm.run.batch.interpreter import interpreter_for
from jswarm.run.batch.ledger import Ledger
from jswarm.run.batch.program import program_for
from jswarm.run.batch.progress import Progress
from jswarm.run.batch.scheduler import Scheduler
from jswarm.run.batch.stragglers import Stage
from jswarm.run.batch.transfers import rows
from jswarm.run.checkpoint.saves import Checkpoint
from jswarm.run.gradients.polish import polished
from jswarm.run.host.program import HostProgram
from jswarm.run.job import Job, Plan, Work
from jswarm.run.request import Call
from jswarm.run.result import Found, Result, attach
from jswarm.run.sizing import Sizes
from jswarm.run.supervision import Supervisor

_MOST_TAPED = 30  # variables, beyond which a run is too long to compile it in haste
_MOST_INTERPRETED = 5  # variables, beyond which the machine's memory may not do
_LONGEST_TAPED = 500_000  # evaluations, which take as long to interpret as the loop does to compile


class Company(NamedTuple):
    """The options of `minimize` that need Python to look in while it runs. None is off."""

    progress: Any
    checkpoint: Any
    callback: Any
    max_time: Any


def minimize(call: Call, captured: Job, company: Company) -> Result:
    """`captured` is the call's job, as its tiles need it."""
    job, plan, supervisor = call.job, call.plan, None
    on_host = HostProgram(plan.stride > 0) if job.problem.host else None
    keeps_aux = on_host is not None and job.problem.has_aux
    if keeps_aux and (company.checkpoint is not None or call.state is not None):
        raise ValueError(
            "a host objective's aux is not stored, so it excludes checkpoint and state"
        )

    def shown(found: Found, mesh: Any = None) -> Result:
        result = placement.on_device(call.result_of(found), mesh)
        return result._replace(aux=on_host.aux_of(call.runs)) if on_host and keeps_aux else result

    def salvage(error: BaseException, found: Found) -> None:
        attach(error, shown(found))

    if company.callback is not None or company.max_time is not None:
        if processes.spans_hosts(plan.mesh):
            raise ValueError("callback and max_time cannot stop several processes at one step")
        share = 1 if job.confirms is None else 1 - confirmation.SHARE
        supervisor = Supervisor(company.callback, company.max_time, shown, share)

    with placement.own_devices(job.problem):
        captured = _for_one_run(captured) if call.runs is None else captured
        sizes = sizing.sized(
            captured,
            plan._replace(keep_state=True, is_watched=True) if supervisor else plan,
            call.state,
            call.runs,
        )
        if call.polish is not None or company.checkpoint is not None:
            job = placement.gathered(job)
        sloped = (
            None if call.polish is None else capture_problem(job.problem, [1], derivatives=True)
        )
        given, folder = sizing.with_runs(call.state, call.runs), company.checkpoint
        saves = None if folder is None else Checkpoint(folder, job, plan, given)
        found = _search(
            captured, plan, sizes, on_host, company.progress, saves, supervisor, salvage
        )
        if sloped is not None and not (supervisor and supervisor.verdict):
            try:
                outcome = polished(call.polish, sloped, job.limits, call.budget, found.outcome)
                found = found._replace(outcome=jax.tree.map(np.asarray, outcome))
            except BaseException as error:
                salvage(error, found)
                raise
    return shown(found, plan.mesh)


def _for_one_run(job: Job) -> Job:
    """A step that branches takes seconds to compile, which a tape spares the next objective."""
    is_short = job.problem.dimension <= _MOST_TAPED and job.budget <= _LONGEST_TAPED
    if job.algorithm.branches and is_short and hardware.is_cpu(hardware.default_device()):
        return job._replace(problem=taped(job.problem))
    return job


def _is_tiny(problem: Problem) -> bool:
    """Whether a run is over sooner if even its algorithm is not compiled."""
    is_small = problem.dimension <= _MOST_INTERPRETED
    return problem.tape is not None and is_small and not problem.least_squares


def _search(
    job: Job,
    plan: Plan,
    sizes: Sizes,
    on_host: HostProgram | None,
    progress: bool | str | None,
    checkpoint: Checkpoint | None,
    supervisor: Supervisor | None,
    on_error: Callable[[BaseException, Found], None],
) -> Found:
    """Run a batch to its end. If that fails, `on_error` is shown what had been found by then."""
    own, shapes, tiling = sizes.own, sizes.shapes, sizes.tiling
    ledger, stage = Ledger(plan, len(own), shapes), Stage.first(job, tiling, shapes, len(own))
    states = rows(sizes.states, np.s_[own.start : own.stop])

    def programs(tiling: hardware.Tiling, starts: bool) -> Any:
        if on_host:
            return on_host
        with compiler.timed():
            kept = interpreter_for if _is_tiny(job.problem) else program_for
            program = kept(sizes.signature, tiling, plan.stride > 0)
            program.prepare(starts, resumes=states is not None)
        return program

    shared, tables = per_run.split(job)
    work = Work(shared if on_host else placement.placed(shared, tiling), tables, own.start)
    scheduler = Scheduler(work, tiling, stage, ledger, states)

    with contextlib.ExitStack() as stack:
        watchers: list[Callable[[], None]] = [on_host.warn] if on_host else []
        if checkpoint is not None:
            checkpoint.restore(scheduler, shapes)
            watchers.append(lambda: checkpoint.save_if_due(scheduler))
        if progress:
            label = type(job.algorithm).__name__ if progress is True else progress
            bar = Progress(label, ledger, int(job.budget), job.problem.maximized)
            watchers.append(stack.enter_context(contextlib.closing(bar)).update)
        if supervisor is not None:
            supervisor.attach(
                scheduler,
                lambda: jax.tree.map(np.copy, _salvaged(scheduler, None)),
                starts_slowly=on_host is not None and states is None,
            )
            watchers.append(supervisor.look_in)
        try:
            scheduler.run(programs, watchers, on_host.halt if on_host else None)
            if checkpoint is not None:
                checkpoint.save(scheduler)
            if supervisor is not None and supervisor.verdict and job.confirms is not None:
                scheduler.reopen(functools.partial(confirmation.closing, supervisor.verdict))
                if on_host:
                    on_host.forget()
                scheduler.run(programs, [], on_host.halt if on_host else None)
        except BaseException as error:
            on_error(error, _salvaged(scheduler, on_host))
            raise

    if supervisor is not None and supervisor.verdict is not None:
        found = _salvaged(scheduler, None)
        found.outcome.reason[found.outcome.running] = supervisor.verdict
        return found
    if states is None:
        _check_values(job, scheduler)
    found = Found(ledger.outcome, ledger.history(), ledger.states)
    if processes.spans_hosts(plan.mesh):
        return processes.gathered(plan.mesh, plan.runs, found)
    return found


def _check_values(job: Job, scheduler: Scheduler) -> None:
    problem, first = per_run.row(job.problem, 0), scheduler.first_values
    if first is not None and not (problem.host or problem.noisy):
        rounding.check_values(problem, first, scheduler.ledger.outcome.fun[0], job.x0 is not None)


def _salvaged(scheduler: Scheduler, on_host: HostProgram | None) -> Found:
    """Copies of the ledger's tables, with what is known of the runs that were under way."""
    ledger = scheduler.ledger.copy()
    for tile in scheduler.unfinished():
        if tile.lanes is not None:
            ledger.keep(tile.runs[tile.live], tile.lanes.state, tile.live)
    has_states = ledger.states is not None and ledger.states.max_evals.all()
    if on_host:
        on_host.salvage(ledger)
    return Found(ledger.outcome, ledger.history(), ledger.states if has_states else None)
