"""The bound of a displacement's error in the energy norm."""

from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
from dolfinx import fem

from ..bounds.estimate import Estimate
from ..cells import simplex
from ..cells.numbered import count_before, mesh_of_numbered_points
from ..problem.solution import finite_function
from ..support.arrays import Floats
from ..support.caveats import collecting
from ..support.mpi import global_norm, global_sum
from ..support.options import Variant
from .balance import Balanced, StressOptions, balanced_stress
from .dirichlet import Lifting
from .displacement import Displacement, is_displacement, stress_function
from .reference import on_subcells, subcells, tensor_basis
from .scheme import HIGHEST_DEGREE
from .solid import Elasticity

_WORTH_RELAXING = 0.3  # the Dirichlet term over the rest of the bound
_NOISE = 1e-6  # of the norm of u_h
_UNBALANCED = (
    "The stress could not be balanced, so the bound holds but is far above the error. The usual "
    "causes are very thin cells, with an aspect ratio well above 100, or a body that touches "
    "itself at a vertex or an edge."
)


class ElasticEstimate(Estimate):
    """It has the equilibrated `stress`, and `flux` is minus that."""

    def __init__(self, balanced: Balanced, dirichlet: Floats) -> None:
        mesh, terms = balanced.residual.frames.mesh, balanced.terms
        parts = {name: global_norm(mesh.comm, values) for name, values in vars(terms).items()}
        parts["dirichlet"] = global_sum(mesh.comm, dirichlet) ** 0.5
        norm = max(global_sum(mesh.comm, balanced.residual.energies), 0.0) ** 0.5
        super().__init__(
            mesh,
            (terms.stress + terms.beside_stress) ** 2 + dirichlet,
            parts,
            flux=partial(_on_the_split, balanced, -1.0),
            energy_norm=lambda: norm,
            lower=_refuse_lower,
        )
        self._balanced = balanced

    @cached_property
    def stress(self) -> fem.Function:
        """Symmetric and in equilibrium: a DG Function on the mesh's barycentric split."""
        return _on_the_split(self._balanced, 1.0)


def _refuse_lower(_: Estimate) -> NoReturn:
    raise ValueError("Elasticity has no lower bound of the error. Use `bound` alone.")


def checked_displacement(solid: Elasticity, solution: Any) -> fem.Function:
    """Collective."""
    u = finite_function(solid.mesh, solution)
    if not is_displacement(u.function_space):
        raise ValueError(
            f"u_h must be a displacement in ('Lagrange', degree, ({solid.cells.dim},)). "
            "Interpolate it into that space; of a mixed solution, give its part, u_h.sub(0)."
        )
    if (degree := u.ufl_element().embedded_superdegree) > HIGHEST_DEGREE:
        raise ValueError(f"Elasticity takes a degree of 1 to {HIGHEST_DEGREE}, not {degree}.")
    return u.collapse() if u.function_space.component() else u


@collecting()
def estimate(solid: Elasticity, solution: Any, options: StressOptions) -> Estimate:
    """Collective."""
    u = checked_displacement(solid, solution)
    displacement = Displacement.of(u)
    balanced = balanced_stress(solid, displacement, options)
    material, comm = balanced.residual.frames.material, solid.mesh.comm
    lifting = Lifting(solid, material, u, displacement)
    dirichlet = lifting.energy_norms()
    is_large = global_norm(comm, dirichlet) > _WORTH_RELAXING * balanced.bound
    if is_large and (options.sharpen or material.locks(solid.mesh)):
        dirichlet = lifting.relaxed_energy_norms(min(displacement.degree + 1, HIGHEST_DEGREE))
    result = ElasticEstimate(balanced, dirichlet**2)
    result.sharpened, result.may_sharpen = bool(options.sharpen), options.sharpen is None
    if result.parts["remainder"] > max(result.parts["stress"], _NOISE * result.energy_norm):
        result.add_note("remainder", _UNBALANCED)
    return result


ESTIMATE = Variant(estimate, StressOptions)


def _on_the_split(balanced: Balanced, sign: float) -> fem.Function:
    residual, frames = balanced.residual, balanced.residual.frames
    dim, degree, count, comm = (
        frames.dim,
        residual.space.degree,
        len(frames.volumes),
        frames.mesh.comm,
    )
    tensors = np.tensordot(
        residual.stress_with(balanced.solenoidal, slice(None)), tensor_basis(dim), 1
    )
    jacobians = frames.jacobians[:, None]
    modes = jacobians @ tensors @ jacobians.swapaxes(2, 3) / frames.volumes[:, None, None, None]
    own = on_subcells(dim, residual.u.degree - 1, degree)
    modes += np.einsum("cmij,mn->cnij", residual.stress, own)
    modes = modes.reshape(count * (dim + 1), simplex.dimension(dim, degree), dim, dim)

    first = frames.mesh.topology.index_map(0).size_global + count_before(comm, count)
    centres = np.eye(dim + 1, dtype=bool)
    numbers = np.where(
        centres, first + np.arange(count)[:, None, None], frames.vertex_numbers[:, None]
    )
    hats = np.array([simplex.barycentric(corners) for corners in subcells(dim)])
    points = (hats @ frames.points[:, None]).reshape(-1, dim + 1, dim)
    split, rows = mesh_of_numbered_points(comm, numbers.reshape(-1, dim + 1), points)
    return stress_function(split, modes[rows] * sign * (dim + 1) ** 0.5, degree)
