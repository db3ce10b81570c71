"""From the command's flags of elasticity to a body, and back to words."""

from argparse import Namespace
from typing import Any

import numpy as np

from ..cells.adjacency import boundary_facets, cell_count
from ..elasticity.solid import Elasticity
from ..io import TaggedMesh
from .arguments import DATA, SOLID_DATA
from .echo import places
from .listing import mesh_summary
from .problems import ON_FACETS, by_tag, name_the_rest, require_known_tags

PEAK_STRESS = (
    "What is certified is the error in the energy norm, or a goal. A peak stress is not: at a "
    "re-entrant corner or the end of a clamp it grows without limit as the mesh is refined."
)

_ARGUMENTS = {"fix": "displacement", "gravity": "body_force"}


def is_solid(arguments: Namespace) -> bool:
    return any(getattr(arguments, name) for name in (*SOLID_DATA, "plane"))


def solid_of(source: TaggedMesh, arguments: Namespace) -> Elasticity:
    if scalar := [f"--{name}" for name in (*DATA, "axisymmetric") if getattr(arguments, name)]:
        raise ValueError(f"elasticity does not take {', '.join(scalar)}; solve one problem a run")
    given = {name: pairs for name in SOLID_DATA if (pairs := getattr(arguments, name))}
    if not given.keys() >= {"young", "poisson"}:
        raise ValueError("elasticity needs a material, like --young 210e3 --poisson 0.3")
    if len(given) == 2:
        raise ValueError("elasticity needs supports or loads, like --fix base --pressure top=1")
    if any(flag.kind != "compliance" and not flag.axis for flag in arguments.goal or []):
        raise ValueError("--goal of elasticity is compliance, or a mean like facet-mean-x=FACETS")
    if source.mesh.topology.dim == 2 and any(flag.axis == "z" for flag in arguments.goal or []):
        raise ValueError("--goal names z, but the mesh is in 2D")
    require_known_tags(source, arguments)
    mesh, cell_tags = source.mesh, source.cell_tags
    values: dict[str, Any] = {}
    for name, pairs in given.items():
        if name == "fix":
            pairs = [(tag, _support(tag, value, mesh.topology.dim)) for tag, value in pairs]
        data = by_tag(name, pairs, source.facet_tags if name in ON_FACETS else source.cell_tags)
        if None in data and len(data) > 1:
            if name in ON_FACETS:
                raise ValueError(f"give every --{name} a tag, or give one for the whole boundary")
            cells = np.arange(cell_count(mesh), dtype=np.int32)
            cell_tags = name_the_rest(mesh, cell_tags, cells, name, data, list(data))
        values[_ARGUMENTS.get(name, name)] = data.get(None, data)
    tags = {"cell_tags": cell_tags, "facet_tags": source.facet_tags}
    solid = Elasticity(mesh, plane=arguments.plane, **tags, **values)
    if solid.cells.contact is not None:
        raise ValueError(solid.cells.contact.replace("no flux", "no force"))
    return solid


def _support(tag: str, given: dict[str, float], dim: int) -> list[float | None]:
    if dim == 2 and "z" in given:
        raise ValueError(f"--fix {tag} names z, but the mesh is in 2D")
    return [given.get(axis) if given else 0.0 for axis in "xyz"[:dim]]


def solid_echo(solid: Elasticity, source: TaggedMesh, arguments: Namespace) -> str:
    """Collective."""
    mesh = solid.mesh
    lines = [f"{arguments.input}: {mesh_summary(mesh, solid.cells)}"]
    lines.append("linear elasticity" + (f", plane {solid.plane}" if solid.plane else ""))
    on_cells = mesh, source.cell_tags, np.arange(cell_count(mesh)), "cell"
    for name in ("young", "poisson", "gravity"):
        given = [(tag, _numbers(value)) for tag, value in getattr(arguments, name) or []]
        lines.append(f"{name}: {places(*on_cells, given, '0')}")
    conditions: dict[str | None, list[str]] = {}
    for tag, held in arguments.fix or []:
        text = ", ".join(f"u_{axis} = {value:.12g}" for axis, value in held.items())
        conditions.setdefault(tag, []).append(text or "u = 0")
    for name in ("traction", "pressure"):
        for tag, value in getattr(arguments, name) or []:
            conditions.setdefault(tag, []).append(f"{name} {_numbers(value)}")
    given = [(tag, " and ".join(texts)) for tag, texts in conditions.items()]
    on_facets = mesh, source.facet_tags, boundary_facets(mesh), "facet"
    return "\n".join([*lines, f"boundary: {places(*on_facets, given, 'no load')}"])


def _numbers(value: Any) -> str:
    text = ", ".join(f"{number:.12g}" for number in np.ravel(value))
    return f"({text})" if np.ndim(value) else text
