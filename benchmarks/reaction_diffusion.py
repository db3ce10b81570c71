"""The time of the default estimate with a reaction, as a ratio to that without one.

The target is a ratio of at most 2. Each pair has the same mesh, source and boundary data.

    OMP_NUM_THREADS=1 python benchmarks/reaction_diffusion.py [--small]
"""

import argparse
import time

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_cube, create_unit_square

import flux_equil as fe

COMM = MPI.COMM_WORLD
#: Dimension, degree and cells to a side.
CASES = [(2, 1, 300), (2, 2, 150), (2, 3, 80), (3, 1, 24), (3, 2, 12)]
KAPPA_H = (0.1, 1.0, 10.0, 1000.0)


def best_times(problems: list[fe.Problem], degree: int, repeats: int) -> np.ndarray:
    """Take turns, so that a busy moment of the machine hits all problems alike."""
    solutions = [fe.solve(problem, degree=degree) for problem in problems]
    times = np.empty((repeats, len(problems)))
    for repeat, case in np.ndindex(times.shape):
        COMM.barrier()
        start = time.process_time()
        fe.estimate(problems[case], solutions[case])
        times[repeat, case] = COMM.allreduce(time.process_time() - start, op=MPI.MAX)
    return times.min(axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="a third of the cells to a side")
    small = parser.parse_args().small
    if COMM.rank == 0:
        print(f"{'':18}{'c = 0':>9}  ratio at kappa h = " + ", ".join(f"{s:g}" for s in KAPPA_H))
    for dim, degree, n in CASES:
        n = n // 3 if small else n
        mesh = create_unit_square(COMM, n, n) if dim == 2 else create_unit_cube(COMM, n, n, n)
        reactions = [0.0, *(size**2 * n**2 / dim for size in KAPPA_H)]
        problems = [fe.Problem(mesh, source=1.0, reaction=c, dirichlet=0.0) for c in reactions]
        plain, *others = best_times(problems, degree, repeats=4)
        if COMM.rank == 0:
            ratios = "".join(f"{seconds / plain:7.2f}" for seconds in others)
            print(f"{dim}D, P{degree}, n = {n:<6}{plain:7.3f} s{ratios}", flush=True)


if __name__ == "__main__":
    main()
