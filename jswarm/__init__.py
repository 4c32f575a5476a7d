"""Particle swarm optimization and its hybrids, in JAX."""

from jswarm import operators
from jswarm.algorithms.archive_ga import ArchiveGA
from jswarm.algorithms.g3pcx import G3PCX
from jswarm.algorithms.pcx_pso import PCXPSO
from jswarm.algorithms.pso import PSO
from jswarm.core.algorithm import Algorithm
from jswarm.core.box import Box
from jswarm.core.problem import Problem
from jswarm.core.schedules import linear
from jswarm.core.state import Info, State
from jswarm.run.ask_tell import AskTell
from jswarm.run.minimize import minimize
from jswarm.run.result import Result
from jswarm.run.rollout import rollout
from jswarm.run.stopping import Status

__all__ = [
    "G3PCX",
    "PCXPSO",
    "PSO",
    "Algorithm",
    "ArchiveGA",
    "AskTell",
    "Box",
    "Info",
    "Problem",
    "Result",
    "State",
    "Status",
    "linear",
    "minimize",
    "operators",
    "rollout",
]
