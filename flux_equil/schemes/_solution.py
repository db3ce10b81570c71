"""What a scheme returns."""

from dataclasses import dataclass

from dolfinx import fem


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution:
    """A discrete solution. Create it with `solve`."""

    #: The approximation of u.
    u: fem.Function
    #: The name that `solve` knows the scheme by.
    scheme: str
    degree: int
    #: The number of unknowns over all ranks, those on the Dirichlet part included.
    unknowns: int
    #: The iterations of the linear solver; 1 for a direct solve.
    iterations: int

    def __repr__(self) -> str:
        return f"<Solution: {self.scheme}, degree {self.degree}, {self.unknowns:,} unknowns>"
