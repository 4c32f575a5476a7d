"""The optimizers that AdaptiveSwarm is measured against."""

import cma
import numpy as np
from scipy.optimize import differential_evolution

from .trial import Trial


def bipop_cma(trial: Trial) -> None:
    """pycma's BIPOP-CMA-ES, unbounded, from random starts in [-4, 4] with step size 2."""
    generator = np.random.default_rng(trial.seed)
    while not trial.done:
        options = {
            "seed": int(generator.integers(1, 2**31)),
            "verbose": -9,
            "maxfevals": trial.budget - trial.evaluations,
            "termination_callback": lambda _: trial.done,
        }
        cma.fmin2(
            None,
            lambda: generator.uniform(-4, 4, trial.dimension),
            2.0,
            options,
            parallel_objective=lambda points: list(trial(points)),
            restarts=9,
            bipop=True,
        )


def scipy_de(trial: Trial) -> None:
    """SciPy's differential evolution, a generation at a time, unpolished, restarted on collapse."""
    generator = np.random.default_rng(trial.seed)
    while not trial.done:
        differential_evolution(
            lambda points: trial(points.T),
            [(-5, 5)] * trial.dimension,
            rng=generator,
            maxiter=trial.budget,
            tol=0,
            atol=1e-10,
            polish=False,
            vectorized=True,
            updating="deferred",
            callback=lambda intermediate_result: trial.done,
        )
