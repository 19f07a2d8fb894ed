"""A verdict on one of the paper's claims, and the measures that the verdicts share."""

from collections.abc import Mapping
from dataclasses import dataclass

from pandas import DataFrame, Series

from cobeam.studies.results import Sweep

UNSTATED = (
    "How the covariances are drawn. We take A Aᴴ for a complex Gaussian A, and scale it as the "
    "paper says. Every number depends on this choice.",
    "The grids of η and SNR, and the SNR and the draw of Figure 2. Ours are in the study files.",
    "When Algorithm 2 stops. We give it the 1% rule of Algorithm 1.",
    "How the 1% rule applies to the geometric and harmonic utilities, which can be negative. We "
    "apply it to the mean rate.",
    "What its words mean in numbers. Our thresholds stand beside each verdict.",
)

POINTS = {"eta": "η = {:g}", "snr_db": "{:g} dB"}

Sweeps = Mapping[str, Sweep]


@dataclass(frozen=True)
class Finding:
    panel: str
    claim: str
    test: str
    measured: str
    holds: bool | None
    """None for a measurement that judges nothing."""
    in_paper: bool = True

    @property
    def verdict(self) -> str:
        return {True: "holds", False: "fails", None: "measured"}[self.holds]

    @property
    def row(self) -> dict[str, str | bool]:
        texts = {"claim": self.claim, "test": self.test, "measured": self.measured}
        return {"figure": self.panel, **texts, "verdict": self.verdict, "in_paper": self.in_paper}


def remark(panel: str, subject: str, measured: str) -> Finding:
    """A measurement that is not in the paper, and judges nothing."""
    return Finding(panel, subject, "", measured, None, in_paper=False)


def means(sweep: Sweep) -> DataFrame:
    """Mean utilities: a row for each grid point, and a column for each algorithm."""
    return sweep.summary().pivot(index=sweep.axes, columns="algorithm", values="utility")


def shortfall(sweep: Sweep, algorithm: str, reference: str) -> Series:
    """By grid point: how far one mean utility lies below another, as a share of the other."""
    table = means(sweep)
    return 1 - table[algorithm] / table[reference]


def runs(sweep: Sweep, **labels: str) -> DataFrame:
    """The table's rows with these labels, by draw, less those that failed."""
    table = sweep.table[sweep.table.status != "failed"]
    return table[table[list(labels)].eq(list(labels.values())).all(axis=1)].set_index("draw")


def _point_in_words(series: Series, labels: tuple[object, ...]) -> str:
    """A grid point in words."""
    pairs = zip(series.index.names, labels, strict=True)
    return ", ".join(POINTS.get(name, "{}").format(label) for name, label in pairs)


def largest_gap(shares: Series, digits: int = 2) -> str:
    return f"{shares.max():.{digits}%} at {_point_in_words(shares, shares.idxmax())}"


def _points_met(met: Series) -> str:
    """How many grid points pass a test, and which do not."""
    missed = "; ".join(_point_in_words(met, labels) for labels in met.index[~met])
    return f"met at {met.sum()} of {len(met)} points" + (f" (not at {missed})" if missed else "")


def where(series: Series, query: str) -> Series:
    """The entries at the grid points that meet a condition on the axes."""
    return series[series.index.to_frame().eval(query).to_numpy()]


def within(
    panel: str, claim: str, test: str, gaps: Series, limit: float, digits: int = 2
) -> Finding:
    """At every grid point, the gap must be at most `limit`."""
    measured = f"largest gap {largest_gap(gaps, digits)}; {_points_met(gaps <= limit)}"
    return Finding(panel, claim, f"{test} at every point", measured, bool((gaps <= limit).all()))


def beats(
    panel: str, claim: str, sweep: Sweep, winner: str, loser: str, query: str = "snr_db >= 0"
) -> Finding:
    """At every chosen grid point, the paired difference's interval must lie above zero."""
    paired = sweep.paired(loser).set_index(sweep.axes)
    low = where(paired.ci_low[paired.algorithm == winner], query)
    gain = where(-shortfall(sweep, winner, loser), query)
    measured = f"by {gain.min():+.1%} to {gain.max():+.0%}; {_points_met(low > 0)}"
    test = "the paired 95% interval is above 0 at every point"
    return Finding(panel, claim, test, measured, bool((low > 0).all()))
