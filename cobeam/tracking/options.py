"""The options of a replay, and the defaults in which it differs from a run."""

from dataclasses import dataclass

from cobeam_base import values
from cobeam_base.options import Options, option

DEFAULT_ALGORITHM = "hub"
DEFAULT_LOADING_DB = -30.0
DEFAULT_SPEED_KMH = 3.0
RUN_DEFAULTS = {"utility": "geometric"}
NEVER = "never"


def interval(name: str, value: object) -> int | str:
    """The instants from one update to the next, or `never`."""
    if str(value).strip().lower() == NEVER:
        return NEVER
    number = int(value) if isinstance(value, str) and value.strip().isdecimal() else value
    return values.whole(f"{name}, unless it is never,", number, 1, 1e9)


@dataclass(frozen=True)
class Replay(Options):
    HEADING = "Replay"

    window: int = option(
        4, "Data: estimate from this many instants before each.", "N", within=(1, 1e6)
    )
    period_ms: float = option(
        100.0, "The time from one instant to the next.", "MS", within=(1e-3, 1e7)
    )
    update_every: str | int = option(
        1, "Instants between updates of the beams, or never.", "N", check=interval
    )
    step_db: float = option(
        0.5,
        "The step of rate adaptation, less if acks are late; 0 fixes the rates.",
        "DB",
        within=(0, 10),
    )
    ack_delay: int = option(8, "How late acknowledgements come.", "FRAMES", within=(0, 1000))
    seconds: float = option(10.0, "A generator: how long its users move.", "S", within=(1e-6, 1e7))
    frames: int = option(
        100, "Covariances: the frames to draw for each instant.", "N", within=(1, 1e5)
    )
