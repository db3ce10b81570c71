"""The cost of the Crouzeix-Raviart estimates, as ratios to the time of the scheme's solve.

The target: with the direct flux and averaging, the estimate costs at most half a solve. The solve
is CG with GAMG to 1e-10. The last rows are whole solves: one that the stopping rule ends, with the
estimate that it leaves, and the full one followed by the default estimate.

    python benchmarks/crouzeix_raviart.py [--small]
"""

import argparse

from common import MULTIGRID, WORLD, seconds, shaken_box

import flux_equil as fe

CHEAP = {"flux": "direct", "potential": "averaging"}
ESTIMATES = {
    "direct, averaging": CHEAP,
    "direct, vertex-patch": {"flux": "direct"},
    "default": {},
}


def measure(dim: int, cells: int) -> tuple[int, float, dict[str, float]]:
    """The unknowns, the seconds of the solve, and those of everything else."""
    problem = fe.Problem(shaken_box(dim, cells), source=1.0, dirichlet=0.0)

    def solve(stop=None):
        return fe.solve(problem, scheme="crouzeix-raviart", petsc_options=MULTIGRID, stop=stop)

    reference, solution = seconds(solve)
    times = {
        name: seconds(lambda options=options: fe.estimate(problem, solution, **options))[0]
        for name, options in ESTIMATES.items()
    }
    times["stopped, direct, averaging"] = seconds(lambda: solve(fe.StoppingRule(**CHEAP)))[0]
    times["stopped, default"] = seconds(lambda: solve(fe.StoppingRule()))[0]
    times["full solve and default"] = reference + times["default"]
    return solution.unknowns, reference, times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="use a tenth of the cells")
    shrink = 10 if parser.parse_args().small else 1
    for dim, cells in [(2, 500_000), (3, 200_000)]:
        measure(dim, 500)  # Compile.
        unknowns, reference, times = measure(dim, cells // shrink)
        if WORLD.rank == 0:
            print(f"{dim}D, {unknowns:,} unknowns, {WORLD.size} rank(s): solve {reference:.2f} s")
            for name, time in times.items():
                print(f"  {name:28}{time / reference:6.2f}")


if __name__ == "__main__":
    main()
