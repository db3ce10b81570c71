"""The floor of a K that falls to almost nothing."""

import numpy as np
import pytest
import ufl
from small_meshes import WORLD, shaken_box

from flux_equil.problem import coefficients
from flux_equil.problem.datum import Datum

TENSOR = np.array([[1.0, 0.9], [0.9, 1.0]])


def surveyed(monkeypatch, **limits):
    """K on the cells, and how many pieces each call enclosed on this rank."""
    sizes, enclose, domain = [], coefficients.enclose_pieces, shaken_box(2, 2)

    def counting(formula, bases, pieces):
        sizes.append(len(pieces))
        return enclose(formula, bases, pieces)

    x = ufl.SpatialCoordinate(domain)
    diffusion = ufl.as_matrix(TENSOR) * (1.001 + ufl.tanh(30 * (x[0] + 0.3 * x[1] - 0.6)))
    with monkeypatch.context() as patch:
        for name, value in (limits | {"enclose_pieces": counting}).items():
            patch.setattr(coefficients, name, value)
        return coefficients.diffusion_on_cells(Datum(diffusion, domain, "diffusion"), 1), sizes


@pytest.mark.parallel
def test_it_is_proved_in_blocks_of_any_size(monkeypatch):
    whole, _ = surveyed(monkeypatch)
    parted, sizes = surveyed(monkeypatch, _LOOKED_AT_ONCE=200)
    assert WORLD.allreduce(sum(sizes)) > 1000 and max(sizes) <= 200
    assert whole.caveat is None and parted.caveat is None
    assert parted.on_pieces == pytest.approx(whole.on_pieces, rel=1e-9)
    assert np.all(whole.least > 0) and min(WORLD.allgather(whole.least.min(initial=1))) <= 1.001e-4


@pytest.mark.parallel
def test_the_effort_is_limited_and_what_is_left_is_reported(monkeypatch):
    known, sizes = surveyed(monkeypatch, _LOOKED_AT=50, _LOOKED_AT_BY_PIECE=0)
    assert WORLD.allreduce(sum(sizes[1:])) <= 50
    assert "could not be shown to be positive definite" in known.caveat.sentence


@pytest.mark.parallel
def test_a_polynomial_that_is_small_on_a_plane_is_told_from_one_that_vanishes(monkeypatch):
    domain = shaken_box(3, 1)
    x = ufl.SpatialCoordinate(domain)
    s = x[0] + 0.7 * x[1] + 0.3 * x[2] - 0.913

    def with_least(least):  # written so that interval arithmetic does not see a square
        datum = Datum(least + s * (s + 1) - s, domain, "diffusion")
        return coefficients.diffusion_on_cells(datum, 1)

    known = with_least(1e-3)
    assert known.caveat is None and np.all((known.least > 0) & (known.least <= 1e-3))
    monkeypatch.setattr(coefficients, "_LOOKED_AT", 10_000)
    with pytest.raises(ValueError, match="too close to zero to be shown positive"):
        with_least(0.0)
