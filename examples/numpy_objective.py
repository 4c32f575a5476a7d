"""Aim a ball at a basket through air, with a SciPy solver inside the objective."""

import numpy as np
from scipy.integrate import solve_ivp

import jswarm

BASKET = np.array([14.0, 3.05])


def flight(_, state):
    velocity = state[2:]
    return [*velocity, *(np.array([0, -9.81]) - 0.02 * np.linalg.norm(velocity) * velocity)]


def miss(x):
    """How far from the basket the ball is after two seconds."""
    speed, angle = x
    start = [0, 2, speed * np.cos(angle), speed * np.sin(angle)]
    return np.linalg.norm(solve_ivp(flight, (0, 2), start).y[:2, -1] - BASKET)


problem = jswarm.Problem(miss, [(5, 30), (0, np.pi / 2)], host=True)
result = jswarm.minimize(problem, algorithm=jswarm.PSO(size=15), key=0, target=0.01, max_evals=3000)
print(result)
