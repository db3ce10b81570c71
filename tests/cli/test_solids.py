"""The command, for elasticity."""

import re
from pathlib import Path

import numpy as np
import pytest
import pyvista
from curved_meshes import annulus, write_cad

STEEL = "bar.msh --young 4 --poisson 0.25"


@pytest.mark.parallel
def test_two_materials_in_series(run):
    """Pulled by 3, and with no lateral contraction, they stretch by 3 / 4 and 3 / 2."""
    code, out, _ = run(
        "bar.msh --young 4 --young copper=2 --poisson 0 --fix inlet --traction outlet=3,0 "
        "--goal facet-mean-x=outlet --tol 1e-8 --no-pictures"
    )
    assert code == 0
    assert "u = 0 on inlet; traction (3, 0) on outlet" in out
    assert "A peak stress is not" in out
    low, high = map(float, re.search(r"Certified: .* between (\S+) and (\S+)", out).groups())
    assert low == pytest.approx(2.25) and high == pytest.approx(2.25)
    moved = pyvista.read("output/bar/solution.vtu")
    x = moved.points[:, 0]
    assert moved["displacement"][:, 0] == pytest.approx(np.maximum(0.75 * x, 1.5 * x - 0.75))
    assert np.allclose(pyvista.read("output/bar/stress.vtu")["stress"], 3 * np.eye(9)[0])
    assert np.allclose(pyvista.read("output/bar/von_mises.vtu")["von_mises"], 3)


def test_prescribed_components_and_a_pressure(run):
    data = "--fix inlet=x --fix outlet=x:-0.5 --pressure 1 --plane stress --no-pictures"
    assert run(f"{STEEL} {data}")[0] == 0
    stress = pyvista.read("output/bar/stress.vtu")["stress"]
    assert np.allclose(stress, np.diag([-1.25, -1, 0]).ravel())


@pytest.mark.slow
def test_it_adapts_and_draws_the_deformed_part(run):
    code, out, _ = run(f"{STEEL} --fix inlet --gravity 0,-1 --rtol 0.03")
    assert code == 0 and out.splitlines()[-1].startswith("Certified")
    pictures = {path.stem for path in Path("output/bar").glob("*.png")}
    assert pictures == {"convergence", "mesh", "indicators", "deformed"}


@pytest.mark.slow
def test_a_cad_model_gets_straight_cells_and_no_advice_to_curve_them(run, tmp_path):
    write_cad(tmp_path / "ring.step", annulus())
    data = "--young 1 --poisson 0.3 --pressure 1 --no-pictures"
    code, out, _ = run(f"ring.step --size 1 {data}")
    assert code == 0 and "distance to the CAD model" in out
    assert np.allclose(pyvista.read("output/ring/von_mises.vtu")["von_mises"], 1 - 2 * 0.3)
    code, out, _ = run(f"output/ring/last_mesh.msh {data} --output again")
    assert code == 0 and out.endswith("read the CAD file (STEP or BREP).\n")


@pytest.mark.parametrize(
    "line, cause",
    [
        ("bar.msh --fix inlet", "needs a material"),
        (STEEL, "needs supports or loads"),
        (f"{STEEL} --fix inlet --source 1", "does not take --source"),
        (f"{STEEL} --fix inlet=z", "mesh is in 2D"),
        (f"{STEEL} --fix inlet --goal mean-z", "--goal names z"),
        (f"{STEEL} --fix inlet=0.1", "is not TAG or TAG=AXES"),
        (f"{STEEL} --fix base", "--fix uses the unknown tag 'base'"),
        (f"{STEEL} --fix inlet --traction corner=0,1", "A point load"),
        (f"{STEEL} --fix inlet --gravity -9.81", "--gravity must be a vector of 2"),
        (f"{STEEL} --fix inlet --traction outlet=1,2,3", "--traction outlet must be a vector"),
        (f"{STEEL} --fix inlet --goal mean", "--goal of elasticity"),
        (f"{STEEL} --fix inlet=x --gravity 0,-1", "rigid motion free"),
        ("bar.msh --young steel=1 --poisson 0.3 --fix inlet", "--young is missing"),
        ("bar.msh --young 1 --poisson 0.5 --fix inlet", "--poisson is not strictly between"),
        ("lshape --young 1", "remove --young"),
    ],
)
def test_bad_input_is_named(run, line, cause):
    code, _, errors = run(line)
    assert code == 2 and cause in errors
