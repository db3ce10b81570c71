"""The arguments of an Elasticity, from a(u, v) = L(v) and DirichletBC objects."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from ..cells.adjacency import cell_count
from ..cells.functions import cell_function
from ..cells.geometry import refuse_cells
from ..problem.by_tag import checked_tags, tagged
from ..problem.datum import Datum, as_expression
from ..problem.reading.conditions import as_conditions, read_conditions
from ..problem.reading.forms import checked_form
from ..problem.reading.integrals import Integral, Part, integrals_of, parts_of, refuse
from ..problem.reading.regions import region, sides_of, tags_of, with_names
from ..problem.reading.terms import Derivative, value_of
from ..support.arrays import Flags, Floats, Ints
from ..support.mpi import global_any
from ..support.sums import shared_sums
from .conditions import POINT_LOAD, components
from .displacement import is_displacement
from .rigid import Restraint, motion_count, motions

_ISOTROPIC = 1e-12  # of the largest entry of the stiffness
_STOPS = 1e-10  # a pin's lever, over the body's diameter, that is more than rounding


def is_elastic_form(form: Any) -> bool:
    """Whether it is bilinear in displacements."""
    arguments = form.arguments() if isinstance(form, ufl.Form) else ()
    return len(arguments) == 2 and all(is_displacement(a.ufl_function_space()) for a in arguments)


class Reading:
    """What the forms say. Creating it refuses the terms that are not covered. Collective."""

    def __init__(self, bilinear: Any, linear: Any) -> None:
        self._forms = [checked_form(bilinear, 2, "a"), checked_form(linear, 1, "L")]
        spaces = [a.ufl_function_space() for form in self._forms for a in form.arguments()]
        if not is_elastic_form(self._forms[0]) or any(space != spaces[0] for space in spaces):
            raise ValueError(
                "The test and trial functions of a and L must be of one space of displacements, "
                "('Lagrange', degree, (dim,)). Mixed formulations are not read."
            )
        self._space, self.mesh, self._dim = spaces[0], spaces[0].mesh, spaces[0].mesh.topology.dim
        self._integrals = integrals_of(self._forms, self.mesh)
        for integral in self._integrals:
            _require_covered(integral)
        #: The place and axis of unknowns that are fixed on no supported facet, as is usual to hold
        #: a free body. Of more than there are rigid motions, only some are listed.
        self.pins: list[tuple[Floats, int]] = []
        self._cure = POINT_LOAD

    def arguments(
        self,
        bcs: Any,
        displacement: Any,
        plane: str | None,
        cell_tags: MeshTags | None,
        facet_tags: MeshTags | None,
        physical_groups: Mapping[str, Any] | None,
    ) -> dict[str, Any]:
        mesh, dim, names = self.mesh, self._dim, physical_groups or {}
        cell_tags, facet_tags = (
            checked_tags(tags_of(self._forms, d) if tags is None else tags, mesh, d, name, names)
            for tags, d, name in (
                (cell_tags, dim, "cell_tags"),
                (facet_tags, dim - 1, "facet_tags"),
            )
        )
        outer = region(mesh, "exterior_facet", None, None)
        listed = _checked_conditions(bcs, self._space)
        regions: dict[str, Flags] = {}
        if isinstance(supports := displacement, Mapping):
            clamped = self._clamped_by_tag(listed, supports, facet_tags, len(outer))
        else:
            regions, supports, clamped = self._supports(listed, displacement, outer)
        cells = parts_of(mesh, self._integrals, "cell", region(mesh, "cell", None, None))
        facets = parts_of(mesh, self._integrals, "exterior_facet", outer & ~clamped)
        forces, tractions = (
            {part.name: load for part in parts if (load := self._load(part)) is not None}
            for parts in (cells, facets)
        )
        regions |= {part.name: part.region for part in facets if part.name in tractions}
        on_cells = {part.name: part.region for part in cells if len(cells) > 1}
        return self._material(cells, plane) | {
            "body_force": forces if on_cells else forces.get(cells[0].name),
            "displacement": supports,
            "traction": tractions,
            "cell_tags": with_names(mesh, dim, cell_tags, on_cells),
            "facet_tags": with_names(mesh, dim - 1, facet_tags, regions),
        }

    def _load(self, part: Part) -> list[Any] | None:
        found = [part.terms.get((Derivative(0, component=(i,)),), {}) for i in range(self._dim)]
        return [*map(value_of, found)] if any(found) else None

    def _material(self, parts: Sequence[Part], plane: str | None) -> dict[str, Any]:
        mesh, dim, units = self.mesh, self._dim, np.eye(self._dim)
        stiffness = np.zeros((cell_count(mesh), *[dim] * 4))
        for part in parts:
            stiffness[part.region] = self._stiffness(part)[part.region]
        mu, lam = stiffness[:, 0, 1, 0, 1], stiffness[:, 0, 0, 1, 1]
        shear = np.einsum("ik,jl->ijkl", units, units) + np.einsum("il,jk->ijkl", units, units)
        rest = np.multiply.outer(mu, shear) + np.multiply.outer(
            lam, np.multiply.outer(units, units)
        )
        sizes, misfits = (np.abs(c).max(axis=(1, 2, 3, 4)) for c in (stiffness, stiffness - rest))
        refuse_cells(
            mesh,
            ~(misfits <= _ISOTROPIC * sizes),
            "a is not the energy of an isotropic material, 2 mu inner(sym(grad(u)), sym(grad(v))) "
            "+ lambda div(u) div(v),",
            "Anisotropic materials and the vector Laplacian are not covered.",
        )
        positive = (mu > 0) & (2 * mu + dim * lam > 0)
        refuse_cells(mesh, ~positive, "a is not positive", "Check its sign, and the material.")
        # Either kind of plane problem can state the form, unless its ratio would be out of range.
        if plane is None and dim == 2 and global_any(mesh.comm, 3 * lam <= -2 * mu):
            plane = "stress"
        if plane in ("strain", "stress") and dim == 2:
            refuse_cells(
                mesh,
                3 * lam <= -2 * mu if plane == "strain" else lam >= 2 * mu,
                f"a is not that of plane {plane} for any Poisson's ratio between -1 and 1/2,",
                "Leave plane= out, or check lambda: plane stress has E nu / (1 - nu^2).",
            )
        poisson = lam / (2 * mu + (1 if plane == "stress" else 2) * lam)
        return {
            "young": cell_function(mesh, 2 * mu * (1 + poisson), "young"),
            "poisson": cell_function(mesh, poisson, "poisson"),
            "plane": plane,
        }

    def _stiffness(self, part: Part) -> Floats:
        mesh, dim, known = self.mesh, self._dim, {}
        entries = np.zeros((cell_count(mesh), *[dim] * 4))
        for i, j, k, m in product(range(dim), repeat=4):
            key = Derivative(0, (j,), component=(i,)), Derivative(1, (m,), component=(k,))
            for factors, number in part.terms.get(key, {}).items():
                for factor in (factor for factor in factors if factor not in known):
                    known[factor] = _on_cells(factor, mesh)
                entries[:, i, j, k, m] += np.prod([known[f] for f in factors], axis=0) * number
        return entries

    def _supports(
        self, bcs: Sequence[fem.DirichletBC], displacement: Any, outer: Flags
    ) -> tuple[dict[str, Flags], dict[str, list[Any]], Flags]:
        """Their facets and values by name, and the facets that are fixed in all components."""
        given = [None] * self._dim
        if displacement is not None:
            given = components(displacement, self.mesh, "displacement", may_be_free=True)
        named = [
            i.region for i in self._integrals if i.measure.startswith("ds") and i.measure != "ds"
        ]
        none, clamped = np.zeros_like(outer), np.ones_like(outer)
        loaded, regions, values = np.logical_or.reduce([none, *named]), {}, {}
        for axis in range(self._dim):
            component = _Component(self._space, axis)
            supports, pinned = component.split(bcs)
            self.pins += component.pins(pinned)
            natural = loaded & ~component.surely_held(supports, outer, loaded)
            try:
                found = read_conditions(supports, self.mesh, natural)
            except ValueError as error:  # its cure is that of a scalar problem
                raise ValueError(str(error).replace("dirichlet=", "displacement=")) from None
            for index, (name, facets) in enumerate(found.regions.items()):
                value = found.values[name] if given[axis] is None else given[axis]
                regions[label := f"bcs {'xyz'[axis]}{index}"] = facets
                values[label] = [value if other == axis else None for other in range(self._dim)]
            clamped &= np.logical_or.reduce([none, *found.regions.values()])
        return regions, values, clamped

    def _clamped_by_tag(
        self,
        bcs: Sequence[fem.DirichletBC],
        displacement: Mapping[Any, Any],
        tags: MeshTags | None,
        count: int,
    ) -> Flags:
        """The dict takes the place of `bcs`. What they fix beyond it goes to `pins`."""
        held = np.zeros((self._dim, count), dtype=bool)
        for key, value in displacement.items():
            facets = tagged(self.mesh, tags, key, "displacement", "facet_tags")
            entries = components(value, self.mesh, f"displacement[{key!r}]", may_be_free=True)
            held[:, facets] |= np.array([[entry is not None] for entry in entries])
        for axis, facets in enumerate(held):
            component = _Component(self._space, axis)
            covered = component.marked(component.nodes_on(facets))
            self.pins += component.pins(component.fixed_by(bcs) & ~covered)
        self._cure = f"The dict takes the place of all bcs, so give it every support. {POINT_LOAD}"
        return held.all(axis=0)

    def require_unloaded_pins(self, restraint: Restraint) -> None:
        """Balanced loads leave a pin without force if it stops a free motion that no other does."""
        if not self.pins:
            return
        stopped = [restraint.free @ motions(restraint.scaled(x))[:, axis] for x, axis in self.pins]
        if np.count_nonzero(np.linalg.svd(stopped, compute_uv=False) > _STOPS) < len(self.pins):
            raise ValueError(
                "The DirichletBC objects fix single unknowns, and those can carry a load: they do "
                f"more than stop the {len(restraint.free)} rigid motions that the supported facets "
                f"leave free. {self._cure}"
            )


class _Component:
    """One component of a displacement, on a scalar space. All methods are collective."""

    def __init__(self, space: fem.FunctionSpace, axis: int) -> None:
        self._mesh, self._axis, self._dim = space.mesh, axis, space.mesh.topology.dim
        self._scalars = fem.functionspace(space.mesh, space.ufl_element().sub_elements[0])
        self._map, self._nodes = self._scalars.dofmap.index_map, self._scalars.dofmap.list
        self._dofs = np.zeros(self._map.size_local + self._map.num_ghosts, dtype=int)
        self._dofs[self._nodes.ravel()] = space.dofmap.list.ravel() * self._dim + axis
        element = self._scalars.element.basix_element
        self._on_sides = np.array(element.entity_closure_dofs[self._dim - 1])

    def marked(self, nodes: Ints) -> Flags:
        return shared_sums(self._map, nodes, 1.0) > 0

    def nodes_on(self, facets: Flags) -> Ints:
        cells, sides = sides_of(self._mesh, np.flatnonzero(facets))
        return np.asarray(self._nodes[cells[:, None], self._on_sides[sides]])

    def fixed_by(self, bcs: Sequence[fem.DirichletBC]) -> Flags:
        return self.marked(np.concatenate([self._dofs[:0], *map(self._listed, bcs)]))

    def _listed(self, bc: fem.DirichletBC) -> Ints:
        return np.flatnonzero(np.isin(self._dofs, bc.dof_indices()[0]))

    def split(self, bcs: Sequence[fem.DirichletBC]) -> tuple[list[fem.DirichletBC], Flags]:
        """The conditions that hold a facet, as scalar ones; and the nodes of the others alone."""
        comm, found = self._mesh.comm, []
        pinned, held = np.zeros((2, len(self._dofs)), dtype=bool)
        for bc in bcs:
            listed = self._listed(bc)
            counts = shared_sums(self._map, listed, 1.0)
            if not global_any(comm, (counts > 0)[self._nodes][:, self._on_sides].all(axis=2)):
                pinned |= counts > 0
                continue
            held |= counts > 0
            bc.set(imposed := np.zeros(len(self._dofs) * self._dim))
            sums = shared_sums(self._map, listed, imposed[self._dofs[listed]])
            g = fem.Function(self._scalars)
            g.x.array[:] = sums / np.maximum(counts, 1)
            where = np.flatnonzero(counts).astype(np.int32)
            distinct = set().union(*comm.allgather(np.unique(g.x.array[where])[:2].tolist()))
            if len(distinct) == 1:
                found.append(fem.dirichletbc(np.float64(distinct.pop()), where, self._scalars))
            else:
                found.append(fem.dirichletbc(g, where))
        return found, pinned & ~held

    def surely_held(
        self, supports: Sequence[fem.DirichletBC], outer: Flags, loaded: Flags
    ) -> Flags:
        """The facets that a condition needs, beside its unloaded ones, to account for its nodes.

        A roller often carries a load along it, so a load alone does not show that a facet is free.
        """
        nodes, found = self.nodes_on(outer), np.zeros_like(outer)
        for bc in supports:
            held = self.marked(bc.dof_indices()[0])[nodes].all(axis=1)
            explained = self.marked(nodes[held & ~loaded[outer]])
            found[outer] |= held & ~explained[nodes].all(axis=1)
        return found

    def pins(self, nodes: Flags) -> list[tuple[Floats, int]]:
        if not global_any(self._mesh.comm, owned := nodes[: self._map.size_local]):
            return []
        rows = np.flatnonzero(owned)[: motion_count(self._dim) + 1]
        places = self._scalars.tabulate_dof_coordinates()[rows, : self._dim]
        return [(place, self._axis) for place in np.vstack(self._mesh.comm.allgather(places))]


def _checked_conditions(bcs: Any, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    if (listed := as_conditions([] if bcs is None else bcs)) is None:
        raise TypeError("bcs must be a list of dolfinx DirichletBC objects.")
    if not all(space._cpp_object.contains(_space_of(bc)) for bc in listed):
        raise ValueError(
            "A DirichletBC is on another function space than the forms, so DOLFINx does not "
            "apply it to their matrix. Create it on the trial function's space or its sub(i)."
        )
    return listed


def _space_of(bc: fem.DirichletBC) -> Any:
    return getattr(bc.function_space, "_cpp_object", bc.function_space)


def _on_cells(factor: Any, mesh: Mesh) -> Floats:
    datum = Datum(as_expression(factor, mesh, "a"), mesh, "a")
    if datum.degree != 0:
        raise ValueError(
            f"a has the factor {factor}, which varies inside the cells. The material must be "
            "constant on each cell. Graded materials and axisymmetric forms are not covered."
        )
    return np.broadcast_to(datum.cellwise(), cell_count(mesh))


def _require_covered(integral: Integral) -> None:
    orders = {len(factor.axes) for arguments in integral.terms for factor in arguments}
    if integral.is_bilinear and (integral.kind != "cell" or orders != {1}):
        refuse(integral, "is not the strain energy. Masses, springs and penalties are not covered.")
    if not integral.is_bilinear and (integral.kind == "interior_facet" or orders != {0}):
        refuse(
            integral,
            "is no body force and no traction on the boundary. Initial and thermal strains, and "
            "loads on interior facets, are not covered.",
        )
