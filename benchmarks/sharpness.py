"""The tables of docs/two-sided-bounds.md and docs/goals.md. Nothing here is timed.

python benchmarks/sharpness.py [--small]
"""

import argparse

from mpi4py import MPI

import numpy as np

import flux_equil as fe
from flux_equil import gallery


def show(*entries: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print("| " + " | ".join(map(str, entries)) + " |", flush=True)


def two_sided(
    name: str, benchmark: gallery.Benchmark, degree: int, unknowns: int | None = None
) -> None:
    problem = benchmark.problem
    if unknowns is not None:
        problem = fe.adapt(problem, degree=degree, max_unknowns=unknowns, verbose=False).problem
    solution = fe.solve(problem, degree=degree)
    plain, sharp = (fe.estimate(problem, solution, sharpen=on) for on in (False, True))
    ends = np.array([plain.lower, plain.bound, sharp.lower, sharp.bound])
    ratios = [*ends / benchmark.error(solution), sharp.bound / sharp.lower]
    show(name, degree, *(f"{ratio:.3f}" for ratio in ratios))


def mean_of_sines(degree: int, sizes: list[int]) -> None:
    last = None
    for n in sizes:
        problem = gallery.smooth2d(n=n).problem
        solution = fe.solve(problem, degree=degree)
        found = [fe.enclose(problem, solution, fe.Goal.mean(), sharpen=on) for on in (False, True)]
        assert all(each.lower <= 4 / np.pi**2 <= each.upper for each in found)
        order = "" if last is None else f"{np.log2(last / found[0].width):.2f}"
        show(degree, n, f"{found[0].width:.2e}", order, f"{found[1].width:.2e}")
        last = found[0].width


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="coarser meshes")
    n, unknowns = (4, 300) if parser.parse_args().small else (16, 5000)

    show("problem", "degree", "lower", "bound", "sharpened lower", "sharpened bound", "their ratio")
    for degree in (1, 2, 3):
        two_sided(f"`smooth2d`, n = {n}", gallery.smooth2d(n=n), degree)
    for size, degree in ((2, 1), (n // 2, 1), (n // 4 + 1, 2)):
        two_sided(f"`smooth3d`, n = {size}", gallery.smooth3d(n=size), degree)
    two_sided(f"`smooth2d`, n = {n}, c = 1e6", gallery.smooth2d(n=n, reaction=1e6), 1)
    for degree in (1, 2, 3):
        two_sided("`lshape`, adapted", gallery.lshape(), degree, unknowns)
    two_sided("`fichera`, adapted", gallery.fichera(), 1, unknowns)
    for contrast, size in ((5, n), (100, 2), (100, n), (100, 4 * n), (10_000, n)):
        name = f"`checkerboard`, contrast {contrast:,}, n = {size}"
        two_sided(name, gallery.checkerboard(contrast=contrast, n=size), 1)

    show("degree", "n", "width", "order", "sharpened width")
    for degree in (1, 2):
        mean_of_sines(degree, [n // 2, n, 2 * n])


if __name__ == "__main__":
    main()
