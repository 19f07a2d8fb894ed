"""The options that a command and its function share, beside those of runs and scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.options import Options, option, spelt

MAX_DRAWS = 20_000_000
BOUND_SECONDS = 10.0

# A track's defaults, where they differ from those of a run or a scenario.
TRACK_ALGORITHM = "hub"
TRACK_LOADING_DB = -30.0
TRACK_SPEED_KMH = 3.0
NEVER = "never"

METRICS = (
    "utility, utility_mbps, sum_rate, rate_mean, worst_rate, a percentile such as rate_p5, jain, "
    "total_power, true_outage, delivered, a cost such as hops, or one of your own"
)


@dataclass(frozen=True, kw_only=True)
class Launch(Options):
    start: Path | object = option(
        None, "Begin from these beams, in any form that evaluate takes.", "BEAMS"
    )
    in_process: bool = option(False, "Run in memory, on a simulated clock.")


@dataclass(frozen=True, kw_only=True)
class Monitoring(Options):
    monitor: str | None = option(
        None, "Serve a live page and /metrics there, such as 127.0.0.1:8400.", "HOST:PORT"
    )


@dataclass(frozen=True, kw_only=True)
class HeldOut(Options):
    samples: list[Path] | object = option(
        None, "Measure what the beams deliver on these channels of your own.", "FILE"
    )


@dataclass(frozen=True, kw_only=True)
class Checking(HeldOut):
    draws: int | None = option(
        None, "Channels to draw. Default: what each target needs.", "N", within=(1, MAX_DRAWS)
    )
    beam_error_db: float | None = option(
        None, "The variance of each antenna's gain error, such as -30.", "DB", within=(-200, 0)
    )
    seed: int = option(0, "The same seed gives the same draws.", "N", within=(0, 2**63 - 1))


@dataclass(frozen=True, kw_only=True)
class Bounding(Options):
    utility: str | float = option("sum", "sum or geometric.", "NAME")
    seconds: float | None = option(
        None,
        f"Processor time to tighten the bound for. Default: {BOUND_SECONDS:g}.",
        "S",
        within=(0, 1e6),
    )
    boxes: int | None = option(
        None, "Search this many boxes instead, for a bound that repeats.", "N", within=(1, 1e18)
    )


def _by_name(name: str, given: list[str]) -> dict[str, str]:
    return dict(values.pairs(name, given))


@dataclass(frozen=True, kw_only=True)
class Sweeping(Options):
    HEADING = "Study"

    algorithms: list[str] = option(
        [], "More methods than the study's, such as file.py:Name.", "NAME", flag_name="algorithm"
    )
    draws: int | None = option(None, "Overrule the study's draws. Saved ones are kept.", "N")
    export_draws: Path | str | None = option(None, "Also write the draws as .mat files.", "DIR")
    beams: dict[str, str] = option(
        {}, "Score folders of beams made from those files, as methods.", "NAME=DIR", check=_by_name
    )


@dataclass(frozen=True, kw_only=True)
class WorkerOptions(Options):
    HEADING = "Workers"

    workers: int | None = option(
        None, "Processes on this machine. Default: one a core.", "N", within=(1, 1024)
    )
    scheduler: str | None = option(
        None, "Use a Dask cluster that you trust: tcp://HOST:PORT.", "ADDRESS"
    )
    wait_for_workers: float = option(
        60, "Wait this long for a cluster's worker, as in a batch queue.", "S", within=(0.1, 1e9)
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.workers is not None and self.scheduler is not None:
            raise InputError(
                f"{spelt('workers')} is for this machine, and {spelt('scheduler')} for a cluster. "
                "Drop one."
            )


def interval(name: str, value: object) -> int | str:
    """The instants from one update to the next, or `never`."""
    if str(value).strip().lower() == NEVER:
        return NEVER
    number = int(value) if isinstance(value, str) and value.strip().isdecimal() else value
    return values.whole(f"{name}, unless it is never,", number, 1, 1e9)


@dataclass(frozen=True, kw_only=True)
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


@dataclass(frozen=True, kw_only=True)
class Motion(Options):
    HEADING = Replay.HEADING

    speed_kmh: float = option(TRACK_SPEED_KMH, "A generator: how fast its users move.")


def _by_axis(name: str, given: list[str]) -> dict[str, list[str]]:
    pairs = values.pairs(name, given)
    return {axis: [level for own, level in pairs if own == axis] for axis, _ in pairs}


@dataclass(frozen=True, kw_only=True)
class Choice(Options):
    HEADING = "Choice"

    methods: Sequence[str] | None = option(None, "The methods to show, in this order.", "A,B")
    panel: Mapping[str, str | float | Sequence[str | float]] | None = option(
        None, "By axis of a sweep, the values to keep.", "AXIS=VALUE", check=_by_axis
    )
    labels: Mapping[str, str] | None = option(
        None, "Rename a method, axis or metric.", "NAME=TEXT", check=_by_name, flag_name="label"
    )


@dataclass(frozen=True, kw_only=True)
class Figure(Options):
    HEADING = "Figure"

    metric: str = option("utility", f"What a sweep's plot along an axis shows: {METRICS}.", "NAME")
    width: str | float | None = option(
        None, "column, page, inches, or a length such as 88mm or 252pt.", "WIDTH"
    )
    bands: bool = option(True, "Whether to draw a sweep's confidence intervals.")
