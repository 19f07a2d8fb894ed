"""The options of a replay, each declared once."""

# ruff: noqa: RUF009  (_option returns a dataclass field)

from dataclasses import dataclass, field, fields
from typing import Any

from cobeam_base import values

DEFAULT_ALGORITHM = "hub"
DEFAULT_LOADING_DB = -30.0
RUN_DEFAULTS = {"utility": "geometric", "solve_cost_ms": 1.0}
NEVER = "never"
STABLE_LOOP_DB = 4.0  # beyond this step × delay, the offset overshoots and failures come in bursts


def _option(default: Any, placeholder: str, text: str) -> Any:
    flag = (type(default), placeholder, f"{text} Default: {default}.")
    return field(default=default, metadata={"flag": flag})


@dataclass
class Replay:
    """Each field is a flag of `cobeam track` and a keyword of `cobeam.track`."""

    window: int = _option(4, "N", "Data: estimate from this many instants before each.")
    period_ms: float = _option(100.0, "MS", "The time from one instant to the next.")
    update_every: Any = _option("1", "N", "Instants between updates of the beams, or never.")
    step_db: float = _option(0.5, "DB", "The step of rate adaptation; 0 fixes the rates.")
    ack_delay: int = _option(8, "FRAMES", "How late acknowledgements come.")
    seconds: float = _option(10.0, "S", "A generator: how long its users move.")
    frames: int = _option(100, "N", "Covariances: the frames to draw for each instant.")

    def __post_init__(self) -> None:
        self.window = values.whole("--window", self.window, 1, 1e6)
        self.period_ms = values.real("--period-ms", self.period_ms, 1e-3, 1e7)
        self.update_every = interval(self.update_every)
        self.step_db = values.real("--step-db", self.step_db, 0, 10)
        self.ack_delay = values.whole("--ack-delay", self.ack_delay, 0, 1000)
        self.seconds = values.real("--seconds", self.seconds, 1e-6, 1e7)
        self.frames = values.whole("--frames", self.frames, 1, 1e5)


FLAGS = {option.name: option.metadata["flag"] for option in fields(Replay)}


def interval(value: Any) -> int | str:
    """The instants from one update to the next, or `never`."""
    if str(value).strip().lower() == NEVER:
        return NEVER
    number = int(value) if isinstance(value, str) and value.strip().isdecimal() else value
    return values.whole("--update-every, unless it is never,", number, 1, 1e9)
