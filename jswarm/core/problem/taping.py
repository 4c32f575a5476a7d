"""A captured problem whose functions are on a tape."""

from typing import Any

import jax

from jswarm.core.problem.capture import CapturedProblem
from jswarm.core.problem.evaluation import traced_outputs
from jswarm.core.problem.portions import Portions
from jswarm.core.problem.problem import Problem
from jswarm.core.pytree import Static
from jswarm.core.tapes.recording import recorded
from jswarm.core.tapes.tape import REGISTERS


def taped(problem: Problem) -> Problem:
    """The problem on a tape, if it fits one, and otherwise as it is."""
    if not isinstance(problem, CapturedProblem) or problem.portions != Portions():
        return problem
    if problem.noisy or problem.vectorized or problem.differentiable:
        return problem
    functions = problem.fun, problem.inequalities, problem.equalities
    steps = [step for function in functions if function is not None for step in function.steps]  # type: ignore[attr-defined]
    if len(steps) > REGISTERS or any(step.blocks or step.context for step in steps):
        return problem  # and a large one is not traced again in vain

    def outputs(x: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[0], traced_outputs(problem, x[:, None]))

    tape = recorded(outputs, problem.dimension, problem.dtype)
    if tape is None:
        return problem
    marks = tuple(None if function is None else Static(...) for function in functions)
    return problem._replace(_functions=marks, tape=tape)
