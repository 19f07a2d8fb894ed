"""Figure 1: Algorithm 1 against the exhaustive search, for two cells."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from cobeam.paper import claims, curves
from cobeam.paper.claims import MANY_STARTS, SAME, SMALL_GAP, Finding, Sweeps, largest, where


def draw(sweeps: Sweeps) -> Any:
    return curves.by_utility(sweeps["1"], "K = 2, Nt = 4", "eta", "snr_db")


def findings(sweeps: Sweeps) -> Iterator[Finding]:
    sweep = sweeps["1"]
    gap = claims.shortfall(sweep, "central", "exhaustive")
    same, small = f"gap ≤ {SAME:.0%}", f"gap ≤ {SMALL_GAP:.0%}"
    claim = "At 0 and 10 dB, Algorithm 1 has almost the sum rate of the exhaustive search"
    yield claims.within("1a", claim, same, where(gap["sum"], "snr_db <= 10"), SAME)
    claim = "At 20 dB the gap is within 2%"
    yield claims.within("1a", claim, small, where(gap["sum"], "snr_db == 20"), SMALL_GAP)
    claim = "Its harmonic mean rate is almost that of the search"
    yield claims.within("1b", claim, same, gap["harmonic"], SAME)
    for algorithm, claim in (
        ("central, converged", "Algorithm 1 run to a tolerance of 0.0001, against the search"),
        ("sca", "Algorithm 2 under the 1% rule, against the search"),
    ):
        gaps = claims.shortfall(sweep, algorithm, "exhaustive")
        worst = (f"{name} {largest(gaps[name], 3)}" for name in ("sum", "harmonic"))
        yield claims.remark("1", claim, f"largest gap: {'; '.join(worst)}")
    gaps = claims.shortfall(sweep, "pricing, 8 starts", "exhaustive")
    claim = "Pricing with 8 starts is within 0.1% of the search"
    found = claims.within("1", claim, f"gap ≤ {MANY_STARTS:.1%}", gaps, MANY_STARTS, digits=3)
    yield replace(found, in_paper=False)
