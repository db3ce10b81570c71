"""The residual of an approximation, reduced to the polynomials that a flux has to balance."""

from dataclasses import dataclass

import numpy as np

from .. import _simplex
from .._arrays import Floats, Ints, blocks, rows_of, squared_rows
from ..data._coefficients import refuse_infinite
from ..meshes._geometry import facet_areas
from ._cell_polynomial import CellPolynomial
from ._medium import Medium, along_last


@dataclass(frozen=True)
class NeumannLoad:
    """Samples of h times the facet's area, on facet ``sides[i]`` of ``cells[i]``."""

    cells: Ints
    sides: Ints
    #: The rule on the reference facet.
    points: Floats
    weights: Floats
    values: Floats


class Residual:
    """``Res(v) = (f - c u_h, v) + <h, v> - (K grad u_h, grad v)``, for fluxes in RT_degree.

    A patch's divergence tests the load with P_(degree + 1) and K grad u_h with P_degree, so
    those projections stand for them. `finer` raises the rule's degree. Creating it is collective.
    """

    def __init__(self, medium: Medium, u: CellPolynomial, degree: int, finer: int = 0) -> None:
        self.medium, self.u, self.degree = medium, u, degree
        self.rule_degree = medium.problem._rule_degree(max(degree, u.degree)) + finer
        self._points, self._weights = _simplex.quadrature(medium.dim, self.rule_degree)
        self.target_degree = degree if medium.diffusion.varies else u.degree - 1
        #: ``volume * K grad u_h . grad hat_i``: shape (cell, i, Bernstein function). Rows 1 and
        #: on are the Piola coordinates.
        self.target = self._project_flux()
        #: The integrals of f - c u_h against the Bernstein basis of P_(degree + 1), and the
        #: squared norm of what that space misses.
        self.load, self.load_tail = self._project_load()
        self.neumann = self._sample_neumann()
        self._taken: Floats | None = None

    def less(self, source: Floats | None) -> "Residual":
        """Take a source of u_h's degree, given by its orthonormal moments, off f. In place."""
        if source is not None:
            table = _simplex.to_orthonormal(self.medium.dim, self.degree + 1, self.u.degree)
            self._taken = source @ table.T
            self.load -= self._taken
        return self

    def replace_load(self, cells: Ints, load: Floats, tail: Floats) -> None:
        """Take other integrals of f - c u_h on `cells`. What `less` took off stays off."""
        self.load[cells] = load if self._taken is None else load - self._taken[cells]
        self.load_tail[cells] = tail

    def _project_flux(self) -> Floats:
        medium, dim, degree, u = self.medium, self.medium.dim, self.target_degree, self.u
        if medium.diffusion.varies:
            target = np.empty((len(medium.volumes), dim + 1, _simplex.dimension(dim, degree)))
            sample = medium.problem._diffusion.sampler(self._points)
            slopes = _simplex.bernstein(u.degree - 1, self._points).T
            projection = self._weights[:, None] * _simplex.orthonormal(degree, self._points)
            projection = projection @ np.linalg.inv(_simplex.to_orthonormal(dim, degree, degree))
            for block in blocks(len(target), len(self._points) * dim):
                gradients = along_last(u.gradients(block), slopes)
                fields = along_last(medium.diffused(sample(block), gradients, block), projection)
                target[block, 1:] = fields
                target[block, 0] = -sum(fields[:, axis] for axis in range(dim))
            refuse_infinite(medium.problem._diffusion, target)
            return target
        return medium.metric.hat_fluxes(u.coefficients, _simplex.differentiation(dim, u.degree))

    def _project_load(self) -> tuple[Floats, Floats]:
        medium, known = self.medium, self.medium.problem._source.degree
        fits = known is not None and max(known, self.u.degree) <= self.degree + 1
        if fits and not medium.reaction.varies:
            return self._polynomial_load(), np.zeros(len(medium.volumes))
        return self._sampled_load()

    def _polynomial_load(self) -> Floats:
        """f - c u_h lies in the load's space, so the fewest samples that determine f will do."""
        medium, dim, u, source = self.medium, self.medium.dim, self.u, self.medium.problem._source
        known, volumes = source.degree or 0, medium.volumes[:, None]
        from_f, from_u = (_simplex.products(dim, n, self.degree + 1) for n in (known, u.degree))
        if known:
            from_f = _simplex.interpolation(dim, known) @ from_f
            values = source.sampler(_simplex.lattice(dim, known))(slice(None))
        else:
            values = source.cellwise()[:, None]
        refuse_infinite(source, values)
        load = np.empty((len(volumes), from_f.shape[1]))
        for block in blocks(len(load), from_f.shape[1]):
            rows, table = [rows_of(values, block) * volumes[block]], [from_f]
            if medium.has_reaction:
                masses = rows_of(medium.reaction.mean, block)[:, 0] * volumes[block]
                rows, table = [*rows, masses * u.coefficients[block]], [from_f, -from_u]
            np.dot(np.hstack(rows), np.vstack(table), out=load[block])
        return load

    def _sampled_load(self) -> tuple[Floats, Floats]:
        medium, problem, dim, u = self.medium, self.medium.problem, self.medium.dim, self.u
        degree, volumes = self.degree + 1, medium.volumes
        to_moments = _simplex.to_orthonormal(dim, degree, degree).T
        load, tail = np.empty((len(volumes), len(to_moments))), np.empty(len(volumes))
        roots = np.sqrt(self._weights)
        basis = _simplex.orthonormal(degree, self._points) * roots[:, None]
        complement = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
        to_load, to_tail = roots[:, None] * basis @ to_moments, roots[:, None] * complement
        u_values = _simplex.bernstein(u.degree, self._points).T
        source = problem._source.sampler(self._points)
        reaction = problem._reaction.sampler(self._points) if medium.reaction.varies else None
        for block in blocks(len(load), len(self._points)):
            values: Floats = source(block)
            if medium.has_reaction:
                scale = reaction(block) if reaction else rows_of(medium.reaction.mean, block)[:, 0]
                values = values - scale * (u.coefficients[block] @ u_values)
            load[block] = (values @ to_load) * volumes[block, None]
            tail[block] = squared_rows(values @ to_tail) * volumes[block]
        refuse_infinite(problem._source, load)
        return load, tail

    def _sample_neumann(self) -> NeumannLoad:
        """All Neumann facets, those with zero flux too."""
        medium, boundary = self.medium, self.medium.problem._boundary
        points, weights = _simplex.quadrature(medium.dim - 1, self.rule_degree)
        corners = boundary.neumann_corners
        cells, sides = np.divmod(corners, medium.dim + 1)
        values = np.zeros((len(cells), len(points)))
        for piece in boundary.neumann:
            rows = np.searchsorted(corners, piece.cells * (medium.dim + 1) + piece.sides)
            areas = facet_areas(medium.mesh, piece.cells, piece.sides)
            values[rows] = piece.sample(_simplex.on_facets(points)) * areas[:, None]
        return NeumannLoad(cells, sides, points, weights, values)
