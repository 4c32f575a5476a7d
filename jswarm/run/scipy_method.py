"""jswarm as a method of `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm.core import checks
from jswarm.core.box import Box, as_box
from jswarm.core.problem import Function, Problem
from jswarm.run import request
from jswarm.run.host_program import HostProgram
from jswarm.run.job import Job, Plan
from jswarm.run.ledger import Ledger, rows
from jswarm.run.loop import Until
from jswarm.run.result import Result, attach

_OPTIONS: dict[str, Any] = {
    "key": 0,
    "algorithm": None,
    "max_evals": None,
    "maxiter": checks.LARGEST_COUNT,
    "target": None,
    "patience": None,
    "integrality": None,
    "tolerance": 1e-4,
}
_SCIPY_SPELLINGS = {"maxfev": "max_evals", "seed": "key"}


def scipy_method(
    fun: Function,
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> Any:
    """Pass this as `method=` to `scipy.optimize.minimize`. It works in float64, as SciPy does.

    The options are `key` (or `seed`; 0 by default), `algorithm`, `max_evals` (or `maxfev`),
    `maxiter`, `target`, `patience`, `integrality` and the equalities' `tolerance`. Where a bound is
    missing, the swarm starts within `max(1, |x0|)` of `x0`. The callback is called after each step,
    and may raise `StopIteration`.

    >>> from scipy import optimize
    >>> options = {"algorithm": jswarm.PSO(size=20), "target": 1e-9}
    >>> optimize.minimize(lambda x: x @ x, [3, 4], method=scipy_method, options=options).success
    True
    """
    if any(derivative not in (None, False) for derivative in (jac, hess, hessp)):
        raise ValueError("a swarm uses no derivatives: leave out jac, hess and hessp")
    given = {_SCIPY_SPELLINGS.get(name, name): value for name, value in options.items()}
    if not given.keys() <= _OPTIONS.keys() or len(given) < len(options):
        raise ValueError(
            f"the options are {', '.join(_OPTIONS)}, each once; got {', '.join(options)}"
        )
    options = _OPTIONS | given
    x0 = np.atleast_1d(np.asarray(x0, float))
    with jax.enable_x64():
        problem = Problem(
            fun,
            args=args,
            integrality=options["integrality"],
            tolerance=options["tolerance"],
            host=True,
            **_boxes(bounds, x0),
            **_constraints(constraints),
        )
        if "tolerance" in given and problem.equalities is None:
            raise ValueError("tolerance is for equalities; to stop early, use target or patience")
        names = "algorithm", "key", "max_evals", "target", "patience"
        job = request.job_of(problem, *(options[name] for name in names), x0=x0)  # type: ignore[misc]
        return _run(job, checks.count("maxiter", options["maxiter"], least=0), callback)


def _run(job: Job, most_steps: int, callback: Callable[..., Any] | None) -> Any:
    program, only = HostProgram(logs=False), np.zeros(1, np.int32)

    def result(outcome: Any) -> Result:
        return Result(rows(outcome, 0), job.problem.layout, job.limits)

    try:
        lanes, outcome = program.start(job, only, None)
        while outcome.running[0] and outcome.nit[0] < most_steps:
            lanes, outcome, _ = program.advance(job, only, lanes, outcome.running, Until(steps=1))
            if callback is not None and _asks_to_stop(callback, _for_scipy(result(outcome))):
                return _for_scipy(result(outcome), "was stopped by the callback")
    except BaseException as error:
        ledger = Ledger(Plan(1, 0, False, None), 1, request.shapes_of(job))
        program.salvage(ledger)
        attach(error, result(ledger.outcome))
        raise
    return _for_scipy(result(outcome), "took maxiter steps" if outcome.running[0] else None)


def _for_scipy(result: Result, stopped: str | None = None) -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult(
        x=np.array(result.x),
        fun=float(result.fun),
        maxcv=float(result.violation),
        nfev=int(result.nfev),
        nit=int(result.nit),
        success=bool(result.success) and stopped is None,
        status=result.status,
        message=stopped or result.message,
    )


def _asks_to_stop(callback: Callable[..., Any], result: Any) -> bool:
    """Call back in whichever of SciPy's two styles the function's signature asks for."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in, such as list.append
        wants_result = False
    try:
        callback(intermediate_result=result) if wants_result else callback(result.x)
    except StopIteration:
        return True
    return False


def _boxes(bounds: Any, x0: np.ndarray) -> dict[str, Any]:
    reach = np.maximum(abs(x0), 1)
    if bounds is None:
        return {"init_bounds": Box(x0 - reach, x0 + reach)}
    box = as_box("bounds", bounds if hasattr(bounds, "lb") else list(map(tuple, bounds)))
    if box.dimension not in (1, len(x0)):
        raise ValueError(
            f"bounds must have one pair for each of {len(x0)} variables, got {box.dimension}"
        )
    lower, upper = (
        np.broadcast_to(side, x0.shape).astype(float) for side in (box.lower, box.upper)
    )
    finite, centre = np.isfinite(upper - lower), np.clip(x0, lower, upper)
    start = Box(
        np.where(finite, lower, np.maximum(centre - reach, lower)),
        np.where(finite, upper, np.minimum(centre + reach, upper)),
    )
    return {"bounds": Box(lower, upper), "init_bounds": start}


def _as_range(constraint: Any) -> tuple[Function, Any, Any]:
    """One of SciPy's constraints as `lower <= function(x) <= upper`."""
    if isinstance(constraint, dict):
        kind = checks.choice("a constraint's type", constraint.get("type"), ("eq", "ineq"))
        function, args = constraint["fun"], constraint.get("args", ())
        return lambda x: function(x, *args), 0.0, 0.0 if kind == "eq" else np.inf
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError("keep_feasible cannot be honoured: a swarm stays inside bounds alone")
    if hasattr(constraint, "A"):
        return lambda x: constraint.A @ x, constraint.lb, constraint.ub
    if hasattr(constraint, "fun"):
        return constraint.fun, constraint.lb, constraint.ub
    raise TypeError(
        "a constraint must be a dict, a LinearConstraint or a NonlinearConstraint; "
        f"got {checks.describe(constraint)}"
    )


def _constraints(constraints: Any) -> dict[str, Any]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    ranges = [_as_range(constraint) for constraint in listed if constraint is not None]
    ranged = [(f, low, high) for f, low, high in ranges if np.any(np.not_equal(low, high))]
    pinned = [(f, low, high) for f, low, high in ranges if np.any(np.equal(low, high))]

    def rows_of(chosen: Any, x: np.ndarray) -> Any:
        rows = [np.broadcast_arrays(np.ravel(f(x)), low, high) for f, low, high in chosen]
        return np.concatenate(rows, axis=1)

    def inequalities(x: np.ndarray, *_: Any) -> np.ndarray:
        value, low, high = rows_of(ranged, x)
        below, above = (low < high) & (low > -np.inf), (low < high) & (high < np.inf)
        return np.concatenate([low[below] - value[below], value[above] - high[above]])

    def equalities(x: np.ndarray, *_: Any) -> np.ndarray:
        value, low, high = rows_of(pinned, x)
        return value[low == high] - low[low == high]

    return {
        "inequalities": inequalities if ranged else None,
        "equalities": equalities if pinned else None,
    }
