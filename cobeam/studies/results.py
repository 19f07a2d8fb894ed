"""A saved sweep, as tables."""

from __future__ import annotations

import array
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from cobeam.studies import statistics, tables
from cobeam.studies.references import REFERENCES
from cobeam.studies.selection import Labels, Methods, Panel, Selection
from cobeam.studies.store import COLUMNS, COSTS, SERIES, Label, Row, Store, Writer
from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError, require

if TYPE_CHECKING:
    from pandas import DataFrame

FALL = 0.01
"""A run has fallen if it ends this share below its own peak."""

Statistic = Callable[[statistics.RowsByMethod], Iterator[statistics.Line]]

# Most draws of a method spend alike, so they share one history of each cost.
_shared_array = lru_cache(maxsize=1024)(partial(array.array, "d"))


class Sweep:
    """The results in a sweep's folder, finished or not. Every table is a pandas DataFrame.

    axes: the names of the grid's columns, other than `algorithm`.
    algorithms: the methods' names, in the study's order.
    study: the study's settings, as plain data.
    """

    def __init__(self, store: Store):
        self._store = store
        self.folder: Path = store.folder
        self.axes: list[str] = list(store.manifest.axes)
        self.algorithms: list[str] = store.methods
        self.study: dict[str, Any] = store.manifest.study

    def __repr__(self) -> str:
        return (
            f"<Sweep in {self.folder}: {len(self._store.manifest.points)} points, "
            f"{len(self.algorithms)} algorithms, {self.study['draws']} draws>"
        )

    @cached_property
    def levels(self) -> dict[str, list[Label]]:
        """The values along each axis."""
        by_axis = zip(self.axes, zip(*self._store.manifest.points, strict=True), strict=True)
        return {axis: list(dict.fromkeys(labels)) for axis, labels in by_axis}

    @cached_property
    def table(self) -> DataFrame:
        """A row for each grid point, algorithm and draw. `rates` and the histories are arrays."""
        lines = (
            [np.array(cell) if isinstance(cell, list | tuple) else cell for cell in line]
            for line in self._lines()
        )
        columns = [*self.axes, "algorithm", *COLUMNS]
        return require("pandas", "sweep").DataFrame(lines, columns=columns)

    @cached_property
    def complete(self) -> bool:
        """Whether every draw has been run."""
        return bool((self._summary.draws == self.study["draws"]).all())

    @property
    def caveats(self) -> list[Caveat]:
        """What to know before quoting a mean."""
        return [caveat for _, caveat in self._caveats]

    @property
    def warnings(self) -> list[str]:
        """The text of each caveat."""
        return self.warnings_about(self.algorithms)

    def warnings_about(self, methods: Collection[str]) -> list[str]:
        """Those about these methods, and those about the whole sweep."""
        return [one.text for method, one in self._caveats if method is None or method in methods]

    def summary(self) -> DataFrame:
        """For each point and algorithm: means over the draws that did not fail, and counts."""
        return self._summary.copy()

    def metric(self, name: str) -> DataFrame:
        """For each point and algorithm: one metric as `value`, with `ci_low` and `ci_high`.

        name: utility, rate_mean, rate_p5, rate_p50, rate_p95, worst_rate, rounds, or a cost.
        """
        return self._frame(partial(statistics.metric, name=statistics.metric_name(name)))

    def latex(
        self,
        metric: str | Sequence[str] = "utility",
        *,
        methods: Methods = None,
        panel: Panel = None,
        labels: Labels = None,
        digits: int = 3,
        kind: str = "metrics",
    ) -> str:
        """A LaTeX tabular of methods by settings, with the best of each column in bold.

        metric: one, or several to set side by side. The other keywords are those of `cobeam.plot`.
        digits: the significant figures of a typical entry.
        kind: summary, paired, budgets or target give that table instead, row by row.
        """
        chosen = Selection.of(self.algorithms, self.levels, methods, panel, labels)
        kind = values.word("kind", kind, ["metrics", "summary", "paired", "budgets", "target"])
        if kind != "metrics":
            if (metric, digits) not in (("utility", 3), (["utility"], 3)):
                raise InputError(f"the {kind} table has fixed columns. Drop metric and digits.")
            return tables.long_latex(self._frame(self._standard_tables()[kind]), chosen)
        names = metric if isinstance(metric, list | tuple) and metric else [metric]
        frames = {name: self.metric(name) for name in map(statistics.metric_name, names)}
        algorithms = self._store.manifest.algorithms
        references = [name for name in algorithms if algorithms[name] in REFERENCES]
        return tables.metrics_latex(
            frames, chosen, references, values.whole("digits", digits, 1, 12)
        )

    def rate_distribution(self) -> DataFrame:
        """The percentiles, 0 to 100, of the rates of all users in all draws."""
        return self._frame(statistics.rate_distribution)

    def paired(self, baseline: str | None = None) -> DataFrame:
        """Mean differences in utility on the same draws: against `baseline`, or for every pair."""
        if baseline is not None and baseline not in self.algorithms:
            raise values.unknown("baseline", baseline, self.algorithms)
        return self._frame(partial(statistics.paired, baseline=baseline))

    def at_budgets(self, **budgets: Sequence[float]) -> DataFrame:
        """The utility at equal budgets of `values`, `bytes`, `hops` or `seconds`.

        With none given, those of the study; failing that, 1, 2, 5, 10 ... of each.
        """
        return self._frame(self._budgets(budgets))

    def to_target(self, share: float | None = None) -> DataFrame:
        """The median cost of reaching this share of the best utility found on each draw."""
        return self._frame(self._target(share))

    def _standard_tables(self) -> dict[str, Statistic]:
        return {
            "summary": statistics.summary,
            "rates": statistics.rate_distribution,
            "paired": statistics.paired,
            "budgets": self._budgets({}),
            "target": self._target(None),
        }

    def _budgets(self, budgets: dict[str, Sequence[float]]) -> Statistic:
        values.only("cost", budgets, COSTS)
        given = budgets or {c: b for c, b in self.study["compare"].items() if c in COSTS}
        chosen = {cost: values.reals(cost, one).ravel().tolist() for cost, one in given.items()}
        return partial(statistics.at_budgets, budgets=chosen or dict.fromkeys(COSTS))

    def _target(self, share: float | None) -> Statistic:
        given = self.study["compare"]["target"] if share is None else share
        return partial(statistics.to_target, share=values.real("share", given, 0, 1))

    @cached_property
    def _summary(self) -> DataFrame:
        return self._frame(statistics.summary)

    @cached_property
    def _caveats(self) -> list[tuple[str | None, Caveat]]:
        """Each with the method that it is about, if any."""
        store, found = self._store, list[tuple[str | None, Caveat]]()
        for name, cases in self._summary.groupby("algorithm", sort=False):
            found += [(name, caveat) for caveat in _caveats_of_method(store, name, cases)]
        return found + [(None, caveat) for caveat in _caveats_of_sweep(store, self._summary)]

    def _lines(self) -> Iterator[tuple[object, ...]]:
        """Those of `table`, read a part at a time."""
        for point, labels in enumerate(self._store.manifest.points):
            for name in self.algorithms:
                for row in self._store.rows(name, point):
                    yield *labels, name, *msgspec.structs.astuple(row)

    def _frame(self, statistic: Statistic) -> DataFrame:
        return self._frames([statistic])[0]

    def _frames(self, wanted: Iterable[Statistic]) -> list[DataFrame]:
        """Several statistics from one reading, which holds one grid point at a time."""
        found: dict[Statistic, list[statistics.Line]] = {statistic: [] for statistic in wanted}
        for point, labels in enumerate(self._store.manifest.points):
            at: statistics.Line = dict(zip(self.axes, labels, strict=True))
            rows = {
                one: list(map(_packed, self._store.rows(one, point))) for one in self.algorithms
            }
            for statistic, lines in found.items():
                lines += [at | line for line in statistic(rows)]
        pandas, bare = require("pandas", "sweep"), [*self.axes, "algorithm"]
        return [
            pandas.DataFrame(lines, columns=None if lines else bare) for lines in found.values()
        ]


def _packed(row: Row) -> Row:
    """With its series in a quarter of the memory that lists take."""
    for name in SERIES:
        if series := getattr(row, name):
            setattr(row, name, _shared_array(tuple(series)))
    return row


def _caveats_of_method(store: Store, method: str, summary: DataFrame) -> Iterator[Caveat]:
    manifest, name = store.manifest, tables.printable(method)
    runs, wanted = summary.draws.sum(), len(manifest.points) * manifest.study["draws"]
    if method in manifest.imported and runs < wanted:
        yield Caveat(
            "beams-missing",
            f"{name} has beams for only {runs:,} of {wanted:,} runs. Export the draws again, and "
            "give its beams for all of them.",
        )
    if failed := summary.failed.sum():
        first = next(row for row in store.rows(method) if row.status == "failed")
        yield Caveat(
            "draws-failed",
            f"{name} failed in {failed:,} of {runs:,} runs, which its means leave out. "
            f"The first: draw {first.draw}: {tables.printable(first.error)}",
        )
    if unfinished := summary.unfinished.sum():
        yield Caveat("max-rounds", f"{name} reached max_rounds in {unfinished:,} of {runs:,} runs.")
    rows = store.rows(method) if manifest.algorithms.get(method) in manifest.code else ()
    lost = (1 - row.history[-1] / max(row.history) for row in rows if max([0, *row.history]) > 0)
    if falls := [share for share in lost if share > FALL]:
        yield Caveat(
            "utility-fell",
            f"{name} peaked and then fell in {len(falls):,} of {runs:,} runs, and ended "
            f"{np.mean(falls):.0%} below its peak in those. Give its Schedule "
            'guard="damp", which undoes a round that lowers the utility, and take smaller steps '
            "as turn.caution rises.",
        )


def _caveats_of_sweep(store: Store, summary: DataFrame) -> Iterator[Caveat]:
    manifest = store.manifest
    if not manifest.stamp:  # it was begun in format 1, which did not count wire bytes
        rows = (row for method in store.methods for row in store.rows(method))
        older = [not row.wire_bytes_history for row in rows if row.bytes_history]
        if 0 < sum(older) < len(older):
            yield Caveat(
                "mixed-releases",
                f"{sum(older):,} of the {len(older):,} runs that count bytes come from an earlier "
                "cobeam, whose messages had other sizes, so bytes and times mix the two. Rates "
                "are not affected. To quote those costs, sweep again into a new folder.",
            )
    if (summary.draws[summary.algorithm.isin(manifest.methods)] < manifest.study["draws"]).any():
        yield Caveat(
            "sweep-unfinished",
            "the sweep is not finished, so its means may be over different draws. "
            "Run the same command again to finish it.",
        )
    if unserved := summary.unserved.max():
        yield Caveat(
            "user-unserved",
            f"in {unserved:,} draws a user has no direct link. The utility leaves that user out, "
            "which raises it; see `unserved` in summary.csv.",
        )


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Open the folder that `cobeam sweep` wrote, even while it is still running."""
    return Sweep(Store.open(folder))


def write_tables(store: Writer) -> Sweep:
    """Write every table as CSV, and give the sweep."""
    sweep = Sweep(store)
    store.check_claim()
    tables.write_csv(
        store.folder / "table.csv", [*sweep.axes, "algorithm", *COLUMNS], sweep._lines()
    )
    wanted = sweep._standard_tables()
    frames = dict(zip(wanted, sweep._frames(wanted.values()), strict=True))
    for name, frame in frames.items():
        store.check_claim()
        cells = frame.itertuples(index=False, name=None)
        tables.write_csv(store.folder / f"{name}.csv", list(frame), cells)
    sweep._summary = frames["summary"]
    return sweep
