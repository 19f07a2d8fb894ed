"""Figures 3 and 4: Algorithm 1 against MRT and ZF, for four cells."""

from collections.abc import Iterator
from typing import Any

from cobeam.paper import claims, curves
from cobeam.paper.claims import COMPARABLE, SATURATED, Finding, Sweeps, beats, where
from cobeam.reporting import style
from cobeam.reporting.looks import look_of
from cobeam.studies.results import Sweep


def draw_sum(sweeps: Sweeps) -> Any:
    figure, panels = style.two_panels("K = Nt = 4, full rank", "K = 4, Nt = 8, rank 2")
    for axes, name in zip(panels, ("3a", "3b"), strict=True):
        curves.draw(axes, sweeps[name].summary(), "snr_db", "eta", "sum")
    zf = sweeps["3b"].summary().query("algorithm == 'zf' and eta == 1")  # it leaks nothing
    panels[1].plot(zf.snr_db, zf.utility, label="ZF, either η", **look_of("zf"))
    panels[1].autoscale(axis="y")
    panels[1].set_ylim(bottom=0)
    style.legend_below(figure, panels[1])
    return figure


def draw_fair(sweeps: Sweeps) -> Any:
    title = "K = Nt = 4, weights (1/8, 1/8, 1/4, 1/2)"
    return curves.by_utility(sweeps["4"], title, "snr_db", "eta")


def findings_sum(sweeps: Sweeps) -> Iterator[Finding]:
    full, low = sweeps["3a"], sweeps["3b"]
    yield beats("3a", "Algorithm 1 beats MRT above 5 dB", full, "central", "mrt", "snr_db > 5")
    behind = where(claims.shortfall(full, "mrt", "central"), "snr_db <= 5")
    test = f"MRT is within {COMPARABLE:.0%}"
    yield claims.within("3a", "Up to 5 dB the two are comparable", test, behind, COMPARABLE, 1)
    yield beats("3b", "ZF beats MRT at high SNR (20 dB and up)", low, "zf", "mrt", "snr_db >= 20")
    yield beats("3b", "ZF beats MRT when η = 1", low, "zf", "mrt", "eta == 1")
    yield beats("3b", "Algorithm 1 beats MRT", low, "central", "mrt")
    yield beats("3b", "Algorithm 1 beats ZF", low, "central", "zf")


def findings_fair(sweeps: Sweeps) -> Iterator[Finding]:
    fair = sweeps["4"]
    growth = _last_growth(fair)
    for panel, utility in (("4a", "geometric"), ("4b", "harmonic")):
        chosen = f"snr_db > 5 and objective == '{utility}'"
        yield beats(panel, "Algorithm 1 beats MRT above 5 dB", fair, "central", "mrt", chosen)
        claim, own = f"The {utility} mean rate saturates at high SNR", growth[utility]
        yield _growing(panel, claim, f"under {SATURATED:.0%}", own, own < SATURATED)
    claim, growth = "The sum rate of Figure 3(a) does not", _last_growth(sweeps["3a"])
    yield _growing("4", claim, f"{SATURATED:.0%} or more", growth, growth >= SATURATED)


def _last_growth(sweep: Sweep) -> Any:
    table = claims.means(sweep)["central"].unstack("snr_db")
    return table[30] / table[25] - 1


def _growing(panel: str, claim: str, limit: str, growth: Any, met: Any) -> Finding:
    measured = ", ".join(f"{share:+.1%} at η = {eta:g}" for eta, share in growth.items())
    return Finding(panel, claim, f"25 to 30 dB adds {limit}", measured, bool(met.all()))
