"""Three algorithms, 200 seeds each, on Deb and Padhye's problems: python -m examples.demo"""

import jax
import numpy as np

import jswarm
from benchmarks.papers import deb_padhye, report

RUNS = 200

# Each algorithm's row in the published tables, and a budget that spares the stuck runs: about one
# in four ends in Rosenbrock's local minimum, and the paper counts only the others.
ALGORITHMS = {
    "constricted PSO": (deb_padhye.SWARMS["2-constricted"], "2-constricted", 300_000),
    "G3-PCX": (jswarm.G3PCX(), "1-g3-pcx", 30_000),
    "PCX-PSO": (jswarm.PCXPSO(), "12-pcx-pso", 110_000),
}


def main() -> None:
    published = report.published("deb-padhye", "precision")
    lines = [f"{'':32}{'measured':>10}{'published':>11}{'solved':>12}"]
    for function, problem in jswarm.problems.deb_padhye().items():
        for name, (algorithm, setting, budget) in ALGORITHMS.items():
            printed = published[setting, function, problem.dimension].get("median_evals")
            if printed is None:  # constricted PSO does not solve Rosenbrock's function
                continue
            result = jswarm.minimize(
                problem,
                algorithm=algorithm,
                key=0,
                runs=RUNS,
                max_evals=budget,
                target=1e-20,
                progress=f"{function:14}{name:16}",
            )
            evals = np.asarray(result.nfev)[np.asarray(result.success)]
            medians = f"{np.median(evals):10,.0f}{printed:11,.0f}"
            lines.append(f"{function:15}{name:17}{medians}{f'{len(evals)} of {RUNS}':>12}")
    print("\nMedian evaluations to reach 1e-20 in 20 variables (Deb and Padhye, 2014)\n")
    print("\n".join(lines))


if __name__ == "__main__":
    with jax.enable_x64():
        main()
