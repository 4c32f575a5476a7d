"""One short run, on a machine that takes less time to compile than the run's own loop."""

import functools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jswarm.core.engine.state import State
from jswarm.core.random import concrete_run_words
from jswarm.core.tapes.elements import Unfit
from jswarm.core.tapes.interpreted import Interpreted
from jswarm.core.tapes.machine import Machine
from jswarm.run.batch import lanes
from jswarm.run.batch.compiler import compile_for_cpu
from jswarm.run.batch.program import Program
from jswarm.run.job import Job, Work
from jswarm.run.stopping import Outcome

_compiled: dict[tuple[Machine, Any], Future[Any]] = {}


def _start(job: Job, *others: Any, **options: Any) -> Any:
    """The machine derives no keys, so the job's `words` must be the run's own already."""
    return lanes.start(job._replace(own_words=job.words), *others, **options)


class Interpreter(Program):
    """A `Program` for one run. Whatever the machine cannot run is compiled after all."""

    def prepare(self, starts: bool = False, resumes: bool = False) -> None:
        """XLA compiles the machine while Python traces what it is to run."""
        self._machine = machine = Machine.of(self._job.problem.dtype)
        with ThreadPoolExecutor(1) as aside, self._context():
            known = _compiled.get(key := (machine, self.tiling.devices[0]))
            if known is None or (known.done() and known.exception()):
                lowered = jax.jit(machine.run).lower(machine.blank())
                _compiled[key] = aside.submit(compile_for_cpu, lowered, one_core=True, hasty=True)
            self._run = _compiled[key]
            super().prepare(starts, resumes)

    def start(
        self, work: Work, runs: np.ndarray, states: State | None
    ) -> tuple[lanes.Lanes, Outcome]:
        job = work.shared._replace(words=concrete_run_words(work.shared.words, runs[0]))
        return super().start(work._replace(shared=job), runs, states)

    def _start_function(self) -> Callable[..., Any]:
        return _start

    def _lower(self, traced: Any) -> Callable[[], Any]:
        try:
            function = Interpreted(traced.jaxpr, traced.out_info, self._machine)
        except Unfit:
            return super()._lower(traced)
        return lambda: functools.partial(function, self._run.result())


interpreter_for = functools.lru_cache(maxsize=32)(Interpreter)
