"""How a run differs from the paper. docs/method.md gives the reasons."""

from cobeam_maths.interface import RunSettings
from cobeam_maths.methods.registry import entry_of
from cobeam_maths.solvers.registry import SOLVERS
from cobeam_maths.stopping import stages

PUBLISHED_TOLERANCE = 0.01
_SAFEGUARDS = (
    "weak gains are floored at 1e-5 of the noise, not constrained to stay above it",
    "a step that would lower the objective is not taken",
)
_EVEN_AS_PUBLISHED = (
    "convergence is tested on the mean rate, not on the utility itself",
    "the constraint that keeps a gain above 1e-5 of the noise skips links too weak to meet it",
)


def departures(settings: RunSettings) -> list[str]:
    """The departures of a run with these `Settings`."""
    entry = entry_of(settings.algorithm)
    found = []
    if not entry.in_paper:
        found.append(f"{settings.algorithm} is not one of the paper's methods")
    if entry.low_rank:
        found.append("covariances travel in low-rank form")
    if entry.in_paper and entry.iterative:
        found += _EVEN_AS_PUBLISHED if settings.as_published else _SAFEGUARDS
        found += SOLVERS[settings.solver].departures
    if entry.iterative and settings.tolerance != PUBLISHED_TOLERANCE:
        found.append(f"the stopping tolerance is {settings.tolerance:g}, not 0.01")
    if entry.iterative and len(stages(settings.beta)) > 1:
        found.append("β is raised in stages, which end at 128")
    if settings.bits:
        found.append(f"values are quantised to {settings.bits} bits")
    if settings.neighbours:
        found.append(f"each user hears only {settings.neighbours} interferers")
    if settings.starts > 1:
        found.append(f"the best of {settings.starts} starts is kept")
    if settings.warm_start:
        found.append("the start is given, not MRT")
    return found
