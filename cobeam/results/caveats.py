"""What a reader of a result must be told: how it departs from the paper, and what went amiss."""

from collections.abc import Sequence

import numpy as np

from beamforming.stopping import stages
from cobeam.results.result import Result, served_users
from protocol.settings import BASELINES, Settings, applies, is_custom

PLATEAU_DRIFT = 0.01
SWITCHED_OFF = 1e-3
"""A user counts as switched off below this share of the mean rate."""


def departures(settings: Settings) -> list[str]:
    name = settings.algorithm
    convex = name not in BASELINES and "pricing" not in name and not is_custom(name)
    iterative = name not in BASELINES
    found = {
        f"{name} is not one of the paper's methods": not convex and name not in ("mrt", "zf"),
        "covariances travel in low-rank form": name.endswith("low-rank"),
        "weak gains are floored at 1e-5 of the noise, not constrained to stay above it": convex
        and not settings.as_published,
        "a step that would lower the objective is not taken": convex and not settings.as_published,
        "the convex problems are solved by a Newton method, not by a conic solver": convex
        and settings.solver == "fast",
        "variant: each turn is solved in the beam vector, a smaller step than the paper's": (
            settings.solver == "ecos"
        ),
        f"the stopping tolerance is {settings.tolerance:g}, not 0.01": iterative
        and settings.tolerance != 0.01,
        "β is raised in stages, which end at 128": iterative and len(stages(settings.beta)) > 1,
        f"values are quantised to {settings.bits} bits": settings.bits,
        f"each user hears only {settings.neighbours} interferers": settings.neighbours,
        f"the best of {settings.starts} starts is kept": settings.starts > 1,
        "the start is given, not MRT": settings.warm_start,
    }
    return [text for text, holds in found.items() if holds]


def warnings(result: Result) -> list[str]:
    served = served_users(result)
    lost = np.array([station["lost"] for station in result.stations])
    faded = served & ~lost & (result.rates < SWITCHED_OFF * result.rates.mean())
    finished = result.stop in ("converged", "max-rounds")
    unreached = np.isnan(result.beams).any(axis=1)
    cure = " --utility geometric serves everyone." * (result.settings["utility"] == "sum")
    # Pricing's bolder steps leave this much drift in most sound runs, so there it tells nothing.
    creeping = result.drift > PLATEAU_DRIFT and applies("solver", result.algorithm)
    coarse = result.settings.get("bits") or result.settings.get("neighbours")
    misled = coarse and result.utility < 0.97 * result.history[-1]
    conic = result.settings.get("solver", "fast") != "fast"
    doubt = " A failed turn keeps its old beam, so the run may have stopped early." * conic
    found = {
        f"not converged after {result.rounds} rounds. Raise --max-rounds or --tolerance.": (
            result.stop == "max-rounds"
        ),
        f"{_listed('user', ~served)}: unserved, with no direct link. The station is silent, and "
        "the utility leaves the user out.": not served.all(),
        f"{_listed('user', faded)}: next to no rate.{cure}": faded.any(),
        f"some gains still moved by over {PLATEAU_DRIFT} nats in the last round, so this may be a "
        "plateau. Try a smaller --tolerance.": result.stop == "converged" and creeping,
        f"the true utility, {result.utility:.4g}, is well below the {result.history[-1]:.4g} that "
        "the stations estimated. Raise --bits or --neighbours.": finished and misled,
        f"{result.uncertified} of {result.turns} turns were not certified: the solver stalled or "
        f"failed there.{doubt}": result.uncertified,
        f"{_listed('station', lost)}: lost, and held at the last consistent beam. A user whose "
        "rate nobody could work out is promised none, and left out of the utility.": finished
        and lost.any(),
        f"{_listed('station', unreached)}: the beam is out of reach, and null here.": (
            unreached.any()
        ),
        "the traffic leaves out what the nodes out of reach sent.": not result.traffic.complete,
        f"{result.traffic.dropped} malformed or foreign messages were dropped.": (
            result.traffic.dropped
        ),
    }
    return [text for text, holds in found.items() if holds]


def _listed(noun: str, which: Sequence[bool] | np.ndarray) -> str:
    numbers = np.flatnonzero(which).tolist()
    more = f" and {len(numbers) - 12} more" if len(numbers) > 12 else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:12]))}{more}"
