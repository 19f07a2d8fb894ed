"""Each of the paper's figures: `draw_N` redraws it, and `judge_N` tests what the text says of it.

1: Algorithm 1 against the exhaustive search, for two cells.
2: the paths of Algorithm 1 in the rate region of two cells.
3 and 4: Algorithm 1 against MRT and ZF, for four cells.
5: Algorithm 2 against Algorithm 1.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from pandas import DataFrame, Series

from cobeam.paper import claims
from cobeam.paper.claims import POINTS, Finding, Sweeps, beats, largest_gap, remark, runs, where
from cobeam.reporting import style
from cobeam.studies.draws import Draws
from cobeam.studies.results import Sweep
from cobeam.studies.selection import axis_label
from cobeam_maths import batch, exhaustive
from cobeam_maths.draws import Problems
from cobeam_maths.network import Network
from protocol.settings import Settings

# The paper calls 2% "a small gap", so "almost the same" must be less than that; 1% is also its own
# stopping rule.
SAME = 0.01
SMALL_GAP = 0.02
COMPARABLE = 0.10
SATURATED = 0.05  # the most that the last 5 dB may add
NEAR_POINT = 0.05  # between two rate pairs, as a share of the optimal pair's length
ALMOST_ALL = 0.90
MANY_STARTS = 0.001

NAMES = {"central": "Algorithm 1", "exhaustive": "exhaustive search", "mrt": "MRT"}
RATE_LABELS = {
    "sum": "Weighted sum rate (bit/s/Hz)",
    "geometric": "Weighted geometric mean (bit/s/Hz)",
    "harmonic": "Weighted harmonic mean (bit/s/Hz)",
}
PRIORITIES = ("1:1", "2:1")
BOUNDARY_DRAWS = 100  # a Pareto boundary takes far longer than a run, and a median needs few
SMALL, LOADED, WIDE = "K = 4, Nt = 8", "K = 6, Nt = 8", "K = 6, Nt = 12"
UNSTOPPED = "sca, 30 rounds"
CURVES = (UNSTOPPED, "central", "sca")
INSTANCES, ROUNDS = 30, 10  # of Figure 5(b)


def _panels_by_utility(sweep: Sweep, title: str, along: str, by: str) -> style.Chart:
    """A panel for each of the two utilities on a sweep's grid."""
    figure, panels = style.two_panels(title, title)
    groups = sweep.summary().groupby("objective", sort=False)
    for axes, (utility, summary) in zip(panels, groups, strict=True):
        _draw_curves(axes, summary, along, by, utility)
    style.legend_below(figure, *panels)
    return figure


def _draw_curves(axes: Axes, summary: DataFrame, along: str, by: str, utility: str) -> None:
    for colour, (value, rows) in zip(style.COLOURS, summary.groupby(by), strict=False):
        for algorithm, name in NAMES.items():
            if len(line := rows[rows.algorithm == algorithm]):
                label = f"{name}, {POINTS[by].format(value)}"
                look = style.look_of(algorithm) | {"color": colour, "label": label}
                style.draw_band(axes, line[along], line.utility, line, look)
    axes.set(xlabel=axis_label(along), ylabel=RATE_LABELS[utility], ylim=(0, None))


def draw_1(sweeps: Sweeps) -> style.Chart:
    return _panels_by_utility(sweeps["1"], "K = 2, Nt = 4", "eta", "snr_db")


def judge_1(sweeps: Sweeps) -> Iterator[Finding]:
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
        worst = (f"{name} {largest_gap(gaps[name], 3)}" for name in ("sum", "harmonic"))
        yield claims.remark("1", claim, f"largest gap: {'; '.join(worst)}")
    gaps = claims.shortfall(sweep, "pricing, 8 starts", "exhaustive")
    claim = "Pricing with 8 starts is within 0.1% of the search"
    found = claims.within("1", claim, f"gap ≤ {MANY_STARTS:.1%}", gaps, MANY_STARTS, digits=3)
    yield replace(found, in_paper=False)


def _networks(sweep: Sweep, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first draws, scaled, and their outage targets."""
    source = Draws(sweep.study["scenario"], Path(), sweep.study["seed"])
    return source.scaled_batch(range(min(count, sweep.study["draws"]))), source.sample.outage


def _paths(sweep: Sweep, count: int, priorities: str, utility: str) -> list[np.ndarray]:
    """Each draw's rate pairs, iteration by iteration. A sweep keeps only their means."""
    Q, outage = _networks(sweep, count)
    settings = Settings(algorithm="central", utility=utility, **sweep.study["run"])
    weights = {one["name"]: one["weights"] for one in sweep.study["grid"]["priorities"]}[priorities]
    found = batch.solve(Problems.of(Network.complete(2), Q, weights, outage), settings)
    return [np.array(one.rate_history) for one in found]


def _ends(sweep: Sweep, priorities: str, utility: str, algorithm: str) -> Series:
    return runs(sweep, priorities=priorities, objective=utility, algorithm=algorithm).rates


def inside(pairs: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    """How far rate pairs (n, 2) lie inside a boundary (m, 2): the share lost along their ray."""
    return 1 - 1 / (boundary / pairs[:, None]).min(-1).max(-1)


def points_of_2(sweeps: Sweeps) -> Iterator[tuple[object, ...]]:
    """What the picture shows, headings first."""
    sweep = sweeps["2"]
    Q, outage = _networks(sweep, 1)
    yield "curve", "priorities", "objective", "rate_0", "rate_1"
    yield from (("boundary", "", "", *pair) for pair in exhaustive.pareto(Q[0], outage).tolist())
    for key in itertools.product(PRIORITIES, RATE_LABELS):
        yield from (("path", *key, *pair) for pair in _paths(sweep, 1, *key)[0].tolist())
        yield "optimum", *key, *_ends(sweep, *key, "exhaustive")[0].tolist()


def draw_2(sweeps: Sweeps) -> style.Chart:
    figure, panels = style.two_panels("weights (1/2, 1/2)", "weights (2/3, 1/3)")
    _, *rows = points_of_2(sweeps)

    def points(*key: str) -> np.ndarray:
        return np.array([row[3:] for row in rows if row[:3] == key]).T

    for axes, priorities in zip(panels, PRIORITIES, strict=True):
        axes.plot(*points("boundary", "", ""), color="0.3", lw=1, label="Pareto boundary")
        for colour, marker, utility in zip(style.COLOURS, "os^", RATE_LABELS, strict=False):
            path, best = (points(curve, priorities, utility) for curve in ("path", "optimum"))
            axes.plot(*path, marker=marker, ms=5, mfc="none", color=colour, label=utility)
            axes.plot(*best, "*", ms=11, color=colour, label=f"optimum, {utility}")
        axes.annotate("MRT", tuple(path[:, 0]), (-26, -10), textcoords="offset points")
        axes.set(xlabel="Rate of user 0 (bit/s/Hz)", ylabel="Rate of user 1 (bit/s/Hz)")
    shown = np.array([row[3:] for row in rows if row[0] != "boundary"])
    margin = 0.25 * np.ptp(shown, axis=0).max()
    for axes in panels:
        limits = np.stack([shown.min(0) - margin, shown.max(0) + margin], 1).clip(0)
        axes.set(xlim=limits[0], ylim=limits[1])
    style.legend_below(figure, panels[0])
    return figure


def judge_2(sweeps: Sweeps) -> Iterator[Finding]:
    sweep = sweeps["2"]
    Q, outage = _networks(sweep, BOUNDARY_DRAWS)
    boundaries = [exhaustive.pareto(one, outage) for one in Q]
    for panel, priorities in zip(("2a", "2b"), PRIORITIES, strict=True):
        paths = {utility: _paths(sweep, len(Q), priorities, utility) for utility in RATE_LABELS}
        depths = {utility: list(map(_depth, each, boundaries)) for utility, each in paths.items()}
        claim = "Algorithm 1 reaches the Pareto boundary, and then keeps to it"
        test = f"within {SAME:.0%} of it, in the median of the first {len(Q)} draws"
        yield Finding(panel, claim, test, *_medians(depths, SAME))
        measured, holds = _medians(_misses(sweep, priorities, "central"), NEAR_POINT)
        test = f"within {NEAR_POINT:.0%} of it, in the median draw"
        yield Finding(panel, "It converges to the optimal rate pair", test, measured, holds)
        measured = _medians(_misses(sweep, priorities, "central, converged"), NEAR_POINT)[0]
        yield remark(panel, "The same at a tolerance of 0.0001", measured)


def _depth(path: np.ndarray, boundary: np.ndarray) -> float:
    """The furthest that a path strays inside once it has come near; or else where it ends."""
    depths = inside(path[1:], boundary)
    near = np.flatnonzero(depths <= SAME)
    return float(depths[near[0] if near.size else -1 :].max())


def _misses(sweep: Sweep, priorities: str, algorithm: str) -> dict[str, Series]:
    misses = {}
    for utility in RATE_LABELS:
        ends, best = (_ends(sweep, priorities, utility, one) for one in (algorithm, "exhaustive"))
        misses[utility] = ((ends - best).map(np.linalg.norm) / best.map(np.linalg.norm)).dropna()
    return misses


def _medians(shares: dict[str, Series], limit: float) -> tuple[str, bool]:
    medians = {utility: float(np.median(each)) for utility, each in shares.items()}
    text = ", ".join(f"{utility} {max(share, 0):.2%}" for utility, share in medians.items())
    return text, all(share <= limit for share in medians.values())


def draw_3(sweeps: Sweeps) -> style.Chart:
    figure, panels = style.two_panels("K = Nt = 4, full rank", "K = 4, Nt = 8, rank 2")
    for axes, name in zip(panels, ("3a", "3b"), strict=True):
        _draw_curves(axes, sweeps[name].summary(), "snr_db", "eta", "sum")
    zf = sweeps["3b"].summary().query("algorithm == 'zf' and eta == 1")  # it leaks nothing
    panels[1].plot(zf.snr_db, zf.utility, label="ZF, either η", **style.look_of("zf"))
    panels[1].autoscale(axis="y")
    panels[1].set_ylim(bottom=0)
    style.legend_below(figure, panels[1])
    return figure


def judge_3(sweeps: Sweeps) -> Iterator[Finding]:
    full, low = sweeps["3a"], sweeps["3b"]
    yield beats("3a", "Algorithm 1 beats MRT above 5 dB", full, "central", "mrt", "snr_db > 5")
    behind = where(claims.shortfall(full, "mrt", "central"), "snr_db <= 5")
    test = f"MRT is within {COMPARABLE:.0%}"
    yield claims.within("3a", "Up to 5 dB the two are comparable", test, behind, COMPARABLE, 1)
    yield beats("3b", "ZF beats MRT at high SNR (20 dB and up)", low, "zf", "mrt", "snr_db >= 20")
    yield beats("3b", "ZF beats MRT when η = 1", low, "zf", "mrt", "eta == 1")
    yield beats("3b", "Algorithm 1 beats MRT", low, "central", "mrt")
    yield beats("3b", "Algorithm 1 beats ZF", low, "central", "zf")


def draw_4(sweeps: Sweeps) -> style.Chart:
    title = "K = Nt = 4, weights (1/8, 1/8, 1/4, 1/2)"
    return _panels_by_utility(sweeps["4"], title, "snr_db", "eta")


def judge_4(sweeps: Sweeps) -> Iterator[Finding]:
    fair = sweeps["4"]
    growth = _last_growth(fair)
    for panel, utility in (("4a", "geometric"), ("4b", "harmonic")):
        chosen = f"snr_db > 5 and objective == '{utility}'"
        yield beats(panel, "Algorithm 1 beats MRT above 5 dB", fair, "central", "mrt", chosen)
        claim, own = f"The {utility} mean rate saturates at high SNR", growth[utility]
        yield _growth_finding(panel, claim, f"under {SATURATED:.0%}", own, own < SATURATED)
    claim, growth = "The sum rate of Figure 3(a) does not", _last_growth(sweeps["3a"])
    yield _growth_finding("4", claim, f"{SATURATED:.0%} or more", growth, growth >= SATURATED)


def _last_growth(sweep: Sweep) -> Series:
    table = claims.means(sweep)["central"].unstack("snr_db")
    return table[30] / table[25] - 1


def _growth_finding(panel: str, claim: str, limit: str, growth: Series, met: Series) -> Finding:
    measured = ", ".join(f"{share:+.1%} at η = {eta:g}" for eta, share in growth.items())
    return Finding(panel, claim, f"25 to 30 dB adds {limit}", measured, bool(met.all()))


def _instances(sweep: Sweep) -> tuple[Series, Series]:
    """By draw: Algorithm 2 after ten rounds, and Algorithm 1."""
    ours = runs(sweep, size=SMALL, algorithm=UNSTOPPED).history.map(lambda each: each[ROUNDS])
    central = runs(sweep, size=SMALL, algorithm="central").utility
    return ours.head(INSTANCES), central.head(INSTANCES)


def draw_5(sweeps: Sweeps) -> style.Chart:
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


def judge_5(sweeps: Sweeps) -> Iterator[Finding]:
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
