"""A run as a dialogue: it hands out points and waits for their scores."""

import functools
from collections.abc import Generator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jswarm.core import engine
from jswarm.core.algorithm import Algorithm
from jswarm.core.layout import Layout
from jswarm.core.random import run_words
from jswarm.core.ranking import Point, Score
from jswarm.core.space import Space
from jswarm.core.state import State
from jswarm.run.job import Job
from jswarm.run.stopping import Limits, Outcome

# Yields flat points of shape (points, dimension), and is sent their scores.
Exchange = Generator[np.ndarray, Score, None]


class _Setting(NamedTuple):
    """All that the compiled pieces need. The user's functions and `args` stay outside."""

    algorithm: Algorithm
    words: Array
    space: Space
    layout: Layout
    limits: Limits
    budget: Array


class Dialogue:
    """One run, driven from Python through the same pieces as `Algorithm.step`.

    Attributes:
        state: The state after the last complete step.
        outcome: The run as it is after the last scores, which may be in the middle of a step.
    """

    state: State
    outcome: Outcome

    def __init__(self, job: Job, run: int) -> None:
        self._setting = _set_up(job._replace(problem=job.problem.outline()), run)
        self._x0 = job.x0
        self.words = self._setting.words

    def begin(self) -> Exchange:
        x = _first_points(self._setting, self._x0)
        score = yield np.asarray(x).T
        self._settle(*_review(self._setting, _first_state(self._setting, Point(x, score))))

    def resume(self, state: State) -> None:
        self._settle(*_resume(self._setting, state))

    def step(self) -> Exchange:
        state, setting = self.state, self._setting
        positions = np.flatnonzero(self._costs).tolist()
        for position in positions:
            rounds, algorithm, child = _open(setting, self.state, state, position)
            for number in range(1, len(rounds[0].number)):
                score = yield np.atleast_2d(np.asarray(child.x).T)
                state, child = _next(
                    setting, algorithm, state, position, rounds, number, child, score
                )
                self._so_far(state)
            score = yield np.atleast_2d(np.asarray(child.x).T)
            before = self.state.best.score if position == positions[-1] else None
            state, *review = _close(
                setting, algorithm, state, position, rounds, child, score, before
            )
            self._so_far(state)
        self._settle(state, *review)

    def _so_far(self, state: State) -> None:
        self.outcome = self.outcome._replace(x=state.best.x, fun=state.best_fun, nfev=state.nfev)
        if state.best.score.violation is not None:
            self.outcome = self.outcome._replace(violation=state.best.score.violation)

    def _settle(self, state: State, outcome: Outcome, costs: Array) -> None:
        self.state, self._costs = state, np.asarray(costs)
        self.outcome = jax.tree.map(np.asarray, outcome)


@jax.jit
def _set_up(job: Job, run: Any) -> _Setting:
    words, problem = run_words(job.words, run), job.problem
    return _Setting(job.algorithm, words, Space.of(problem), problem.layout, job.limits, job.budget)


@jax.jit
def _first_points(setting: _Setting, x0: Any) -> Array:
    return engine.first_points(setting.algorithm, setting.words, setting.space, x0)


@jax.jit
def _first_state(setting: _Setting, points: Point) -> State:
    algorithm, words, space, layout, _, budget = setting
    return engine.first_state(algorithm, words, space, layout, points, budget)


@jax.jit
def _resume(setting: _Setting, state: State) -> tuple[State, Outcome, Array]:
    return _review(setting, setting.algorithm.resume(state)._replace(max_evals=setting.budget))


@jax.jit
def _review(setting: _Setting, state: State) -> tuple[State, Outcome, Array]:
    costs = jax.numpy.stack(engine.sweep_costs(setting.algorithm, state))
    return state, Outcome.of(setting.algorithm, state, setting.limits), costs


def _round(rounds: Any, number: Any) -> engine.Round:
    return jax.tree.map(lambda leaf: leaf[number], rounds[0])


def _propose(
    setting: _Setting, algorithm: Algorithm, state: State, position: int, rounds: Any, number: Any
) -> Any:
    sweep = algorithm.sweeps(setting.space.dimension)[position]
    return engine.propose(sweep, state, setting.space, _round(rounds, number), rounds[1])


def _accept(
    setting: _Setting,
    algorithm: Algorithm,
    state: State,
    position: int,
    round_: engine.Round,
    child: Any,
    score: Score,
) -> State:
    sweep = algorithm.sweeps(setting.space.dimension)[position]
    if sweep.width is None:
        score = jax.tree.map(lambda leaf: leaf[0], score)
    return engine.accept(sweep, state, setting.space, round_, child, score)


_piece = functools.partial(jax.jit, static_argnames="position")


@_piece
def _open(setting: _Setting, at_start: State, state: State, position: int) -> Any:
    algorithm = engine.scheduled(setting.algorithm, at_start)
    rounds = engine.draw_rounds(algorithm, position, setting.words, state)
    return rounds, algorithm, _propose(setting, algorithm, state, position, rounds, 0)


@_piece
def _next(
    setting: _Setting,
    algorithm: Algorithm,
    state: State,
    position: int,
    rounds: Any,
    number: Any,
    child: Any,
    score: Score,
) -> tuple[State, Any]:
    state = _accept(setting, algorithm, state, position, _round(rounds, number - 1), child, score)
    return state, _propose(setting, algorithm, state, position, rounds, number)


@_piece
def _close(
    setting: _Setting,
    algorithm: Algorithm,
    state: State,
    position: int,
    rounds: Any,
    child: Any,
    score: Score,
    before: Score | None,
) -> tuple[Any, ...]:
    """Accept a sweep's last scores; given the best score `before` the step, end the step too."""
    state = _accept(setting, algorithm, state, position, _round(rounds, -1), child, score)
    if before is None:
        return (state,)
    return _review(setting, engine.finish(algorithm, setting.words, state, setting.space, before))
