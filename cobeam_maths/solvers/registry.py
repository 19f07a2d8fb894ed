"""The solvers of the paper's convex problems, by name. Importing this loads none of them."""

from dataclasses import dataclass

from cobeam_base.errors import require


@dataclass(frozen=True)
class Solver:
    conic: str | None = None
    """The package that CVXPY hands the problem to. None is our own Newton method."""
    extra: str = "cvxpy"
    """The extra of cobeam that installs it."""
    in_vector: bool = False
    """It has no semidefinite cone, so it solves a variant in the beam vector."""
    tolerances: tuple[str, ...] = ()
    """Its names for the errors up to which it calls an answer "inaccurate", and not a failure."""
    departures: tuple[str, ...] = ()
    """From the paper."""

    def require(self) -> None:
        """Import what this solver needs, or say which extra installs it."""
        if self.conic:
            require("cvxpy", "cvxpy")
            require(self.conic, self.extra)

    def always_failed(self, turns: int, uncertified: int) -> bool:
        """Whether no solve moved a beam. An uncertified Newton solve still keeps its progress."""
        return self.conic is not None and uncertified == turns > 0


SOLVERS = {
    "fast": Solver(
        departures=("the convex problems are solved by a Newton method, not by a conic solver",)
    ),
    "clarabel": Solver(
        conic="clarabel",
        tolerances=("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"),
    ),
    "ecos": Solver(
        conic="ecos",
        extra="ecos",
        in_vector=True,
        tolerances=("abstol_inacc", "reltol_inacc", "feastol_inacc"),
        departures=(
            "variant: each turn is solved in the beam vector, a smaller step than the paper's",
        ),
    ),
}
DEFAULT_SOLVER = "fast"
PUBLISHED_SOLVER = "clarabel"
"""What `as_published` runs: the paper's problem as written."""
