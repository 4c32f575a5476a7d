"""Draw the README's picture: python examples/readme_picture.py docs/images/overview.png"""

import argparse

import jax
import matplotlib.pyplot as plt

import jswarm

RUNS = 100


def draw_swarm(ax):
    problem = jswarm.problems.das_konar_chakraborty(2)["rastrigin"]
    _, positions = jswarm.rollout(
        problem, jswarm.PSO(size=30), key=0, steps=8, observe=lambda state: state.positions
    )
    jswarm.plot.swarm(problem, positions[-3:], ax=ax)
    ax.set_title("PSO on Rastrigin's function")


def draw_convergence(ax):
    problem = jswarm.problems.deb_padhye()["schwefel_1_2"]
    algorithms = {"PSO": jswarm.PSO(), "PCX-PSO": jswarm.PCXPSO(), "G3-PCX": jswarm.G3PCX()}
    batch = {"key": 0, "runs": RUNS, "max_evals": 60_000, "target": problem.target}
    results = {
        name: jswarm.minimize(problem, algorithm=algorithm, history=True, **batch)
        for name, algorithm in algorithms.items()
    }
    jswarm.plot.convergence(results, band=(0.05, 0.95), ax=ax)
    ax.set_title(f"Schwefel 1.2 in 20 variables, {RUNS} runs each")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", help="where to save it; by default it is shown")
    path = parser.parse_args().path

    jax.config.update("jax_enable_x64", True)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 3.9), width_ratios=(1, 1.5), layout="constrained"
    )
    draw_swarm(left)
    draw_convergence(right)
    if path:
        figure.savefig(path, dpi=130)
    else:
        plt.show()


if __name__ == "__main__":
    main()
