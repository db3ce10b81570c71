"""Count the violations of every guarantee on random peaks, steps, discs and layers."""

import argparse
import sys
from pathlib import Path

import common  # noqa: F401

import numpy as np

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from random_features import violations

#: In turn. A problem in 3D takes as long as twenty others.
DIMENSIONS = [1] * 45 + [2] * 54 + [3]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--boxes", action="store_true", help="quadrilaterals and hexahedra")
    arguments = parser.parse_args()
    dimensions = [dim for dim in DIMENSIONS if dim > 1 or not arguments.boxes]
    failures, effectivities = [], []
    for done, seed in enumerate(range(arguments.first, arguments.first + arguments.count), 1):
        found, effectivity = violations(
            seed, dimensions[seed % len(dimensions)], boxes=arguments.boxes
        )
        failures += found
        effectivities.append(effectivity)
        for failure in found:
            print(failure, flush=True)
        if done % 500 == 0 or done == arguments.count:
            least, median, most = np.nanpercentile(effectivities, [0, 50, 90])
            print(
                f"{done:,} problems, {len(failures)} violations; effectivity: least {least:.6f}, "
                f"median {median:.3g}, nine in ten below {most:.3g}",
                flush=True,
            )
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
