"""The cost of the primal hybrid estimate against its solve, with k = 1 and n = 3.

The targets, on 128 x 128 quadrilaterals: a ratio of at most 1, and under 2 GB in all.

    python benchmarks/primal_hybrid.py [--small]
"""

from common import WORLD, seconds  # isort: skip

import argparse
import resource
from functools import partial

import numpy as np

import flux_equil as fe

REPEATS = 3


def smooth_problem(n: int, shake: float) -> fe.Problem:
    """The paper's smooth problem, with the inner vertices moved by up to `shake` of a cell."""
    problem = fe.gallery.smooth2d(n=n, quadrilaterals=True).problem
    x = problem.mesh.geometry.x[:, :2]
    # A function of the position, so that all ranks move a shared vertex alike.
    moves = np.sin(np.round(x * n) @ np.random.default_rng(0).uniform(1e3, 1e4, (2, 2)))
    x += shake / n * moves * ((x > 1e-9) & (x < 1 - 1e-9))
    return fe.Problem(problem.mesh, source=problem.source, dirichlet=0.0)


def timed(problem: fe.Problem) -> tuple[float, float]:
    solving, solution = seconds(
        partial(fe.solve, problem, scheme="primal-hybrid", degree=1, enrichment=3)
    )
    return solving, seconds(partial(fe.estimate, problem, solution))[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="16 x 16 cells")
    n = 16 if parser.parse_args().small else 128

    lines = [
        f"{n} x {n} quadrilaterals, {WORLD.size} rank(s), best of {REPEATS}",
        f"{'':10}{'solve':>9}{'estimate':>10}{'ratio':>8}",
    ]
    for name, shake in {"squares": 0.0, "distorted": 0.15}.items():
        problem = smooth_problem(n, shake)
        solving, estimating = np.min([timed(problem) for _ in range(REPEATS)], axis=0)
        lines.append(f"{name:10}{solving:8.2f}s{estimating:9.2f}s{estimating / solving:8.2f}")
    peak = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    if WORLD.rank == 0:
        print(*lines, f"Peak memory of all ranks: {peak:.2f} GB", sep="\n")


if __name__ == "__main__":
    main()
