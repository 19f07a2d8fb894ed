"""Figure 2: the paths of Algorithm 1 in the rate region of two cells."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.paper.claims import NEAR_POINT, SAME, Finding, Sweeps, remark, runs
from cobeam.paper.curves import RATE_LABELS
from cobeam.reporting import style
from cobeam.studies.draws import Draws
from cobeam.studies.results import Sweep
from cobeam_maths import batch, exhaustive
from cobeam_maths.network import Network
from protocol.settings import Settings

PRIORITIES = ("1:1", "2:1")
BOUNDARY_DRAWS = 100  # a Pareto boundary takes far longer than a run, and a median needs few


def _networks(sweep: Sweep, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first draws, scaled, and their outage targets."""
    source = Draws(sweep.study["scenario"], Path(), sweep.study["seed"])
    return source.scaled_batch(range(min(count, sweep.study["draws"]))), source.sample.outage


def _paths(sweep: Sweep, count: int, priorities: str, utility: str) -> list[Any]:
    """Each draw's rate pairs, iteration by iteration. A sweep keeps only their means."""
    Q, outage = _networks(sweep, count)
    settings = Settings(algorithm="central", utility=utility, **sweep.study["run"])
    weights = {one["name"]: one["weights"] for one in sweep.study["grid"]["priorities"]}[priorities]
    found = batch.solve(Q, settings, network=Network.complete(2), weights=weights, outage=outage)
    return [np.array(one.rate_history) for one in found]


def _ends(sweep: Sweep, priorities: str, utility: str, algorithm: str) -> Any:
    return runs(sweep, priorities=priorities, objective=utility, algorithm=algorithm).rates


def inside(pairs: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    """How far rate pairs (n, 2) lie inside a boundary (m, 2): the share lost along their ray."""
    return 1 - 1 / (boundary / pairs[:, None]).min(-1).max(-1)


def data(sweeps: Sweeps) -> Iterator[tuple[Any, ...]]:
    """What the picture shows, headings first."""
    sweep = sweeps["2"]
    Q, outage = _networks(sweep, 1)
    yield "curve", "priorities", "objective", "rate_0", "rate_1"
    yield from (("boundary", "", "", *pair) for pair in exhaustive.pareto(Q[0], outage).tolist())
    for key in itertools.product(PRIORITIES, RATE_LABELS):
        yield from (("path", *key, *pair) for pair in _paths(sweep, 1, *key)[0].tolist())
        yield "optimum", *key, *_ends(sweep, *key, "exhaustive")[0].tolist()


def draw(sweeps: Sweeps) -> Any:
    figure, panels = style.two_panels("weights (1/2, 1/2)", "weights (2/3, 1/3)")
    _, *rows = data(sweeps)

    def points(*key: str) -> np.ndarray:
        return np.array([row[3:] for row in rows if row[:3] == key]).T

    for axes, priorities in zip(panels, PRIORITIES, strict=True):
        axes.plot(*points("boundary", "", ""), color="0.3", lw=1, label="Pareto boundary")
        for colour, marker, utility in zip(style.COLOURS, "os^", RATE_LABELS, strict=False):
            path, best = (points(curve, priorities, utility) for curve in ("path", "optimum"))
            axes.plot(*path, marker=marker, ms=5, mfc="none", color=colour, label=utility)
            axes.plot(*best, "*", ms=11, color=colour, label=f"optimum, {utility}")
        axes.annotate("MRT", path[:, 0], (-26, -10), textcoords="offset points")
        axes.set(xlabel="Rate of user 0 (bit/s/Hz)", ylabel="Rate of user 1 (bit/s/Hz)")
    shown = np.array([row[3:] for row in rows if row[0] != "boundary"])
    margin = 0.25 * np.ptp(shown, axis=0).max()
    for axes in panels:
        limits = np.stack([shown.min(0) - margin, shown.max(0) + margin], 1).clip(0)
        axes.set(xlim=limits[0], ylim=limits[1])
    style.legend_below(figure, panels[0])
    return figure


def findings(sweeps: Sweeps) -> Iterator[Finding]:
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


def _misses(sweep: Sweep, priorities: str, algorithm: str) -> dict[str, Any]:
    misses = {}
    for utility in RATE_LABELS:
        ends, best = (_ends(sweep, priorities, utility, one) for one in (algorithm, "exhaustive"))
        misses[utility] = ((ends - best).map(np.linalg.norm) / best.map(np.linalg.norm)).dropna()
    return misses


def _medians(shares: dict[str, Any], limit: float) -> tuple[str, bool]:
    medians = {utility: float(np.median(each)) for utility, each in shares.items()}
    text = ", ".join(f"{utility} {max(share, 0):.2%}" for utility, share in medians.items())
    return text, all(share <= limit for share in medians.values())
