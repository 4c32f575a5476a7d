"""Libraries that do one run at a time, in float64, each with its objective vectorized if it can."""

import contextlib
import functools
import tempfile

import numpy as np

from benchmarks.speed.tasks import INERTIA, LOWER, PULL, SPEED_LIMIT, UPPER, rosenbrock


def _one_after_another(make):
    @functools.wraps(make)
    def contender(task, *arguments):
        run = make(task, functools.partial(task.fun, arrays=np), *arguments)
        return lambda: tuple(np.transpose([run(seed) for seed in range(task.runs)]))

    return contender


@_one_after_another
def pyswarms(task, fun):
    scratch = tempfile.TemporaryDirectory()  # PySwarms writes a log into the working folder
    with contextlib.chdir(scratch.name):
        from pyswarms.single import GlobalBestPSO

    def run(seed):
        np.random.seed(seed)
        bounds = np.full(task.dimension, LOWER), np.full(task.dimension, UPPER)
        fastest = SPEED_LIMIT * (UPPER - LOWER)
        options = {"w": INERTIA, "c1": PULL, "c2": PULL}
        with contextlib.chdir(scratch.name):
            swarm = GlobalBestPSO(
                task.size,
                task.dimension,
                options,
                bounds,
                bh_strategy="intermediate",
                velocity_clamp=(-fastest, fastest),
            )
        return swarm.optimize(fun, task.generations + 1, verbose=False)[0], task.evaluations

    return run


@_one_after_another
def pygmo(task, fun):
    import pygmo

    class InPython:
        def fitness(self, x):
            return [fun(x)]

        def batch_fitness(self, flat):
            return fun(flat.reshape(-1, task.dimension))

        def get_bounds(self):
            return [LOWER] * task.dimension, [UPPER] * task.dimension

    def run(seed):
        options = {"neighb_type": 1, "max_vel": SPEED_LIMIT, "seed": seed}
        if task.fun is rosenbrock:  # all in C++
            problem = pygmo.rosenbrock(task.dimension)
            swarm = pygmo.pso(task.generations, **options)
        else:
            problem, swarm = InPython(), pygmo.pso_gen(task.generations, **options)
            swarm.set_bfe(pygmo.bfe(pygmo.member_bfe()))
        final = pygmo.algorithm(swarm).evolve(pygmo.population(problem, task.size, seed=seed))
        return final.champion_f[0], final.problem.get_fevals()

    return run


@_one_after_another
def pymoo(task, fun, name="PSO"):
    from pymoo.algorithms.soo.nonconvex.g3pcx import G3PCX
    from pymoo.algorithms.soo.nonconvex.pso import PSO
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Vectorized(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = fun(x)

    def run(seed):
        if name == "PSO":
            algorithm = PSO(
                task.size,
                w=INERTIA,
                c1=PULL,
                c2=PULL,
                adaptive=False,
                max_velocity_rate=SPEED_LIMIT,
            )
        else:
            algorithm = G3PCX(pop_size=task.size)
        problem = Vectorized(n_var=task.dimension, xl=LOWER, xu=UPPER)
        result = minimize(problem, algorithm, ("n_eval", task.evaluations), seed=seed)
        return result.F[0], result.algorithm.evaluator.n_eval

    return run


@_one_after_another
def scipy(task, fun, vectorized=True):
    from scipy.optimize import differential_evolution

    def run(seed):
        result = differential_evolution(
            (lambda x: fun(x.T)) if vectorized else fun,
            [(LOWER, UPPER)] * task.dimension,
            init=np.random.default_rng(seed).uniform(LOWER, UPPER, (task.size, task.dimension)),
            maxiter=task.generations,
            strategy="randtobest1bin",
            mutation=0.5,
            tol=0,
            polish=False,
            updating="deferred",
            vectorized=vectorized,
            rng=seed,
        )
        return result.fun, task.size * (result.nit + 1)

    return run
