"""Following cell data, and the last solution, through the refinements of one step."""

from functools import cached_property

import numpy as np
from dolfinx import fem

from ..cells.adjacency import cell_count
from ..support.arrays import Floats, Ints, blocks
from ..support.multilevel import hats_at, owned_nodes
from .ancestry import Ancestry


class Generation:
    """The owned cells of a refined mesh, as seen from their parents. Collective."""

    def __init__(self, ancestry: Ancestry) -> None:
        self._ancestry, self._parents = ancestry, ancestry.parents[: cell_count(ancestry.fine)]
        #: The parent's hat functions where a child's vertices can be: (node, vertex).
        self._hats = hats_at(ancestry.coarse.basix_cell(), ancestry.nodes)

    @cached_property
    def nodes(self) -> Ints:
        """The node of each vertex of each child. Collective."""
        return self._ancestry.vertex_nodes(np.arange(len(self._parents)))

    def inherited(self, rows: Floats) -> Floats:
        """Each child's copy of its parent's row. Collective."""
        return np.take(self._ancestry.fetch(rows), self._parents, axis=0)

    def located(self, vertices: Floats | None) -> Floats:
        """The children's vertices, given the parents'; None is the reference cell. Collective."""
        if vertices is None:
            return self._ancestry.nodes.take(self.nodes, axis=0)
        return self._hats.take(self.nodes, axis=0) @ self.inherited(vertices)

    def at_old_vertices(self, values: Floats, elsewhere: float) -> Floats:
        """From values at each vertex of each parent to those of the children. Collective."""
        is_old = self.nodes < self._hats.shape[1]
        found = self._ancestry.fetch(values)[self._parents[:, None], self.nodes * is_old]
        found[~is_old] = elsewhere
        return found


class LastSolution:
    """A Lagrange function, as its polynomial on the ancestor of each owned cell."""

    def __init__(self, u: fem.Function) -> None:
        space = u.function_space
        self._coefficients = u.x.array[space.dofmap.list[: cell_count(space.mesh)]]
        #: The cell's vertices in the reference cell of its ancestor, once it has one.
        self._vertices: Floats | None = None

    def follow(self, generation: Generation) -> None:
        """Collective."""
        self._coefficients = generation.inherited(self._coefficients)
        self._vertices = generation.located(self._vertices)

    def __call__(self, space: fem.FunctionSpace) -> Floats:
        """Its owned unknowns in the same element on the last mesh."""
        assert self._vertices is not None
        element = space.element.basix_element
        hats, (cells, nodes) = hats_at(element.cell_type, element.points), owned_nodes(space)
        values = np.empty(len(cells))
        for rows in blocks(len(cells), element.dim):
            vertices, own = (a.take(cells[rows], 0) for a in (self._vertices, self._coefficients))
            points = np.einsum("nv,nvx->nx", hats.take(nodes[rows], 0), vertices)
            values[rows] = np.einsum("nb,nb->n", element.tabulate(0, points)[0, :, :, 0], own)
        return values
