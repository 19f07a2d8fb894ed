"""Figure 5: Algorithm 2 against Algorithm 1."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cobeam.paper import claims
from cobeam.paper.claims import ALMOST_ALL, SAME, Finding, Sweeps, runs
from cobeam.paper.curves import RATE_LABELS
from cobeam.reporting import style
from cobeam.studies.results import Sweep

SMALL, LOADED, WIDE = "K = 4, Nt = 8", "K = 6, Nt = 8", "K = 6, Nt = 12"
UNSTOPPED = "sca, 30 rounds"
CURVES = (UNSTOPPED, "central", "sca")
INSTANCES, ROUNDS = 30, 10  # of panel (b)


def _instances(sweep: Sweep) -> tuple[Any, Any]:
    """By draw: Algorithm 2 after ten rounds, and Algorithm 1."""
    ours = runs(sweep, size=SMALL, algorithm=UNSTOPPED).history.map(lambda each: each[ROUNDS])
    central = runs(sweep, size=SMALL, algorithm="central").utility
    return ours.head(INSTANCES), central.head(INSTANCES)


def draw(sweeps: Sweeps) -> Any:
    sweep = sweeps["5"]
    figure, (left, right) = style.two_panels("10 dB, η = 0.4", f"{SMALL}, draw by draw")
    for colour, size in zip(style.COLOURS, (SMALL, LOADED, WIDE), strict=False):
        whole, central, stopped = (runs(sweep, size=size, algorithm=one) for one in CURVES)
        left.plot(np.stack(whole.history).mean(0), ".-", color=colour, label=f"Algorithm 2, {size}")
        left.axhline(central.utility.mean(), color=colour, ls="--", lw=1)
        left.plot(stopped.rounds.mean(), stopped.utility.mean(), "D", color=colour, mec="black")
    left.plot([], [], "--", color="0.3", lw=1, label="Algorithm 1, 1% rule")
    left.plot([], [], "D", color="white", mec="black", label="Algorithm 2, 1% rule")
    left.set(xlabel="Round", ylabel=RATE_LABELS["sum"])
    ours, central = _instances(sweep)
    right.plot(central, "o", mfc="none", ms=7, color="0.2", label="Algorithm 1, one draw")
    right.plot(ours, "x", color=style.COLOURS[0], label=f"Algorithm 2, {ROUNDS} rounds")
    right.set(xlabel="Draw", ylabel=RATE_LABELS["sum"])
    style.whole_ticks(right.xaxis)
    style.legend_below(figure, left, right)
    return figure


def findings(sweeps: Sweeps) -> Iterator[Finding]:
    sweep = sweeps["5"]
    gap = claims.shortfall(sweep, "sca", "central")
    test = f"{SAME:.0%} below it, both under the 1% rule"
    for size, words in ((SMALL, "is almost the same as"), (WIDE, "again converges to")):
        claim = f"At {size}, Algorithm 2 {words} Algorithm 1"
        yield Finding("5a", claim, f"at most {test}", _side(gap[size]), bool(gap[size] <= SAME))
    claim = f"At {LOADED} there is a gap"
    yield Finding("5a", claim, f"over {test}", _side(gap[LOADED]), bool(gap[LOADED] > SAME))
    settled = claims.shortfall(sweep, "sca, converged", "central, converged")[LOADED]
    claim = "That gap may come from a worse stationary point"
    test = f"over {SAME:.0%} below it, both at a tolerance of 0.0001"
    yield Finding("5a", claim, test, _side(settled), bool(settled > SAME))
    ours, central = _instances(sweep)
    similar = ours.ge((1 - SAME) * central)
    yield Finding(
        "5b",
        f"In {ROUNDS} rounds Algorithm 2 is similar to Algorithm 1 in almost all of 30 draws",
        f"at most {SAME:.0%} below it in {ALMOST_ALL:.0%} of them",
        f"in {similar.sum()} of {len(similar)}",
        bool(similar.mean() >= ALMOST_ALL),
    )
    for name, algorithm in (("Algorithm 1", "central"), ("Algorithm 2", "sca")):
        early = claims.shortfall(sweep, algorithm, f"{algorithm}, converged")
        measured = "; ".join(f"{early[size]:.1%} at {size}" for size in (SMALL, LOADED, WIDE))
        claim = f"What the 1% rule costs {name}, against a tolerance of 0.0001"
        yield claims.remark("5", claim, measured)


def _side(gap: float) -> str:
    return f"Algorithm 2 is {abs(gap):.2%} {'below' if gap > 0 else 'above'} Algorithm 1"
