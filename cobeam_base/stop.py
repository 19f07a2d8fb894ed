"""Why a run ended."""

from enum import StrEnum


class Stop(StrEnum):
    """A result's `stop`. Each is equal to its text, which is what files and messages hold."""

    CONVERGED = "converged"
    MAX_ROUNDS = "max-rounds"
    INTERRUPTED = "interrupted"
    STATION_LOST = "station-lost"
    METHOD_FAILED = "method-failed"
    SOLVER_FAILED = "solver-failed"

    @property
    def is_finished(self) -> bool:
        """Whether the run came to its own end, with nothing to cut it short."""
        return self in (Stop.CONVERGED, Stop.MAX_ROUNDS)
