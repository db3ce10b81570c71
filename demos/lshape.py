"""Refine the L-shape until its error is certified to be below a tolerance.

On the domain (-1, 1)^2 less its fourth quadrant, solve

    -div grad u = 0 inside,    u = r^(2/3) sin(2 theta / 3) on the boundary.

The boundary datum is also the exact solution. Its gradient is infinite at the re-entrant corner,
so on uniform meshes the error falls like N^(-1/3) in the number N of unknowns, at any degree.

For any flux sigma in H(div) with div sigma = 0, the Prager-Synge identity gives

    ||grad(u - u_h)||^2  <=  ||grad u_h + sigma||^2 + ||grad w||^2,

where w is any function that makes up the difference between u and u_h on the boundary. There is no
unknown constant. The right side is a sum over cells, and refining the cells that contribute most
restores the rate N^(-p/2) of elements of degree p.

    mpirun -n 2 python demos/lshape.py --output output/lshape
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import flux_equil as fe

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="stop at a loose tolerance")
parser.add_argument("--output", type=Path, default=Path("output/lshape"), metavar="DIR")
arguments = parser.parse_args()

# The gallery has the problem on a mesh of 24 triangles, and can measure true errors.
lshape = fe.gallery.lshape()

# Solve, estimate, mark, refine. The true error is only printed: the loop never uses it. The
# effectivity is the bound over the true error, so the guarantee is that it stays above 1.
tol = 2e-2 if arguments.small else 1e-4
result = fe.adapt(lshape.problem, degree=2, tol=tol, true_error=lshape.error)

# For comparison, refine every cell until the mesh is about as large.
uniform = fe.adapt(
    lshape.problem,
    degree=2,
    marking="uniform",
    max_unknowns=max(1000, 2 * result.solution.unknowns),
    true_error=lshape.error,
    verbose=False,
)

# A well-adapted mesh spreads the error evenly over its cells.
fe.plot.indicators(result.estimate, path=arguments.output / "indicators.png")
fe.plot.convergence(
    {"adaptive": result.history, "uniform": uniform.history},
    path=arguments.output / "convergence.png",
)

if MPI.COMM_WORLD.rank == 0:
    result.history.save(arguments.output / "history.json")
    print(
        f"The error falls like N^-{result.history.rate('error'):.2f}; "
        f"on uniform meshes, like N^-{uniform.history.rate('error'):.2f}."
    )
    print(f"The pictures and the history are in {arguments.output}.")
