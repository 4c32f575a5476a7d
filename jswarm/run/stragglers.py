"""Narrower tiles for the last few runs of a batch.

Rounding may depend on a tile's width, so the step at which runs change tiles must not depend on
timing. The batch therefore goes in stages: every run waits at the stage's horizon, and the next
stage is planned from counts alone.
"""

from typing import NamedTuple

import numpy as np

from jswarm.core import checks
from jswarm.core.state import State
from jswarm.run import hardware
from jswarm.run.hardware import Tiling
from jswarm.run.job import Job
from jswarm.run.stopping import Outcome

_MOST_HELD = 256_000_000  # bytes of waiting states; in a larger batch the stragglers matter little
_WORTH_COMPILING = 2e7  # coordinates computed for nothing: about a tenth of a second
_WORTH_SAVING = 0.1  # of the work done so far


class Stage(NamedTuple):
    """Runs go in tiles of `width` until they have taken `horizon` steps."""

    width: int
    horizon: int

    @classmethod
    def first(cls, job: Job, tiling: Tiling, state: State, runs: int) -> "Stage":
        uneven = job.limits.target > -np.inf or job.limits.patience < checks.LARGEST_COUNT
        on_a_cpu = len(tiling.devices) == 1 and hardware.is_cpu(tiling.devices[0])
        fits = runs * hardware.size_in_bytes(state) <= _MOST_HELD
        staged = uneven and on_a_cpu and fits and tiling.width > 1
        # Before this, not even idle tiles can have wasted enough.
        per_step = tiling.width * tiling.threads * state.swarm.size * state.layout.dimension
        horizon = max(int(_WORTH_COMPILING / per_step), 16)
        return cls(tiling.width, horizon if staged else checks.LARGEST_COUNT)

    def next(self, outcome: Outcome, threads: int) -> "Stage":
        """The stage for the runs that have outlasted this one."""
        spent = outcome.nfev[outcome.running].astype(float)
        # Powers of two, so that there are few shapes.
        needed = 2 ** (-(-len(spent) // threads) - 1).bit_length()
        # A run that has come this far is likely to go as far again.
        wasted = (self.width - needed) * threads * spent.mean()
        least = max(
            _WORTH_COMPILING / outcome.x.shape[1], _WORTH_SAVING * outcome.nfev.sum(dtype=float)
        )
        horizon = min(
            max(self.horizon, int(outcome.nit[outcome.running].min())) * 3 // 2,
            checks.LARGEST_COUNT,
        )
        return Stage(needed if wasted > least else self.width, horizon)
