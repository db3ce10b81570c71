"""The same vertex-patch equilibration with NGSolve's PatchwiseSolve, for comparison."""

import time

import netgen.meshing
import ngsolve as ng
import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices


def copy_of(domain: Mesh) -> ng.Mesh:
    dim = domain.topology.dim
    facets = entities_to_geometry(domain, dim - 1, exterior_facet_indices(domain.topology))
    copy = netgen.meshing.Mesh(dim=dim)
    copy.AddPoints(np.ascontiguousarray(domain.geometry.x))
    for its_dim, name, nodes in (
        (dim, "inside", domain.geometry.dofmaps[0]),
        (dim - 1, "wall", facets),
    ):
        copy.AddElements(its_dim, copy.AddRegion(name, dim=its_dim), np.array(nodes), base=0)
    return ng.Mesh(copy)


def equilibrate(domain: Mesh, degree: int, flux_degree: int) -> tuple[float, float]:
    """Seconds in PatchwiseSolve for -laplace u = 1 on one thread, and the flux term."""
    mesh = copy_of(domain)
    space = ng.H1(mesh, order=degree, dirichlet="wall")
    u, v = space.TnT()
    matrix = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx).Assemble().mat
    solution = ng.GridFunction(space)
    solution.vec.data = matrix.Inverse(space.FreeDofs()) * ng.LinearForm(v * ng.dx).Assemble().vec
    gradient = ng.GridFunction(ng.VectorL2(mesh, order=degree - 1))
    gradient.Set(ng.grad(solution))

    hybrid = (
        ng.Discontinuous(ng.HDiv(mesh, order=flux_degree, RT=True))
        * ng.L2(mesh, order=flux_degree)
        * ng.FacetFESpace(mesh, order=flux_degree, dirichlet="wall")
    )
    (sigma, q, trace), (tau, w, test_trace) = hybrid.TnT()
    n, rim = ng.specialcf.normal(mesh.dim), ng.dx(element_boundary=True, bonus_intorder=2)
    inside = ng.dx(bonus_intorder=2)
    # The tiny mass term fixes the constant on interior patches.
    bilinear = (sigma * tau + ng.div(sigma) * w + ng.div(tau) * q - 1e-10 * q * w) * inside
    bilinear += -(sigma * n * test_trace + tau * n * trace) * rim
    linear = (1 + ng.Trace(ng.Grad(gradient))) * w * inside - gradient * n * test_trace * rim
    correction = ng.GridFunction(hybrid)
    start = time.perf_counter()
    ng.comp.PatchwiseSolve(bilinear, linear, correction)
    elapsed = time.perf_counter() - start
    misfit = correction.components[0]
    return elapsed, ng.Integrate(misfit * misfit, mesh, order=2 * flux_degree + 2) ** 0.5
