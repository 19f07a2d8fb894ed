"""A saved sweep, as tables."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cobeam.studies import caveats, compact, metrics, statistics, tables
from cobeam.studies.records import COLUMNS, COSTS, Row
from cobeam.studies.references import REFERENCES
from cobeam.studies.selection import Labels, Methods, Panel, Selection
from cobeam.studies.store import Store, Writer
from cobeam_base import values
from cobeam_base.errors import require
from cobeam_base.files import write_atomic

if TYPE_CHECKING:
    from pandas import DataFrame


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
    def levels(self) -> dict[str, list[Any]]:
        """The values along each axis."""
        by_axis = zip(self.axes, zip(*self._store.manifest.points, strict=True), strict=True)
        return {axis: list(dict.fromkeys(labels)) for axis, labels in by_axis}

    @cached_property
    def table(self) -> DataFrame:
        """A row for each grid point, algorithm and draw. `rates` and the histories are arrays."""
        rows = list(_rows(self._store))
        return require("pandas", "sweep").DataFrame(rows, columns=[*self.axes, *COLUMNS])

    @cached_property
    def complete(self) -> bool:
        """Whether every draw has been run."""
        return bool((self.summary().draws == self.study["draws"]).all())

    @cached_property
    def warnings(self) -> list[str]:
        """What to know before quoting a mean."""
        return list(caveats.of_sweep(self._store))

    def summary(self) -> DataFrame:
        """For each point and algorithm: means over the draws that did not fail, and counts."""
        return self._frame(statistics.summary)

    def metric(self, name: str) -> DataFrame:
        """For each point and algorithm: one metric as `value`, with `ci_low` and `ci_high`.

        name: utility, rate_mean, rate_p5, rate_p50, rate_p95, worst_rate, rounds, or a cost.
        """
        return self._frame(metrics.rows, metrics.checked(name))

    def latex(
        self,
        metric: str | Sequence[str] = "utility",
        *,
        methods: Methods = None,
        panel: Panel = None,
        labels: Labels = None,
        digits: int = 3,
    ) -> str:
        """A LaTeX tabular of methods by settings, with the best of each column in bold.

        metric: one, or several to set side by side. The other keywords are those of `cobeam.plot`.
        digits: the significant figures of a typical entry.
        """
        chosen = Selection.of(self.algorithms, self.levels, methods, panel, labels)
        names = metric if isinstance(metric, list | tuple) and metric else [metric]
        frames = {name: self.metric(name) for name in map(metrics.checked, names)}
        algorithms = self._store.manifest.algorithms
        references = [name for name in algorithms if algorithms[name] in REFERENCES]
        return compact.latex(frames, chosen, references, values.whole("digits", digits, 1, 12))

    def rate_distribution(self) -> DataFrame:
        """The percentiles, 0 to 100, of the rates of all users in all draws."""
        return self._frame(statistics.rate_distribution)

    def paired(self, baseline: str | None = None) -> DataFrame:
        """Mean differences in utility on the same draws: against `baseline`, or for every pair."""
        if baseline is not None and baseline not in self.algorithms:
            raise values.unknown("baseline", baseline, self.algorithms)
        return self._frame(statistics.paired, baseline)

    def at_budgets(self, **budgets: Sequence[float]) -> DataFrame:
        """The utility at equal budgets of `values`, `bytes`, `hops` or `seconds`.

        With none given, those of the study; failing that, 1, 2, 5, 10 ... of each.
        """
        values.only("cost", budgets, COSTS)
        given = budgets or {c: b for c, b in self.study["compare"].items() if c in COSTS}
        chosen = {cost: values.reals(cost, one).ravel().tolist() for cost, one in given.items()}
        return self._frame(statistics.at_budgets, chosen or dict.fromkeys(COSTS))

    def to_target(self, share: float | None = None) -> DataFrame:
        """The median cost of reaching this share of the best utility found on each draw."""
        given = self.study["compare"]["target"] if share is None else share
        target = values.real("share", given, 0, 1)
        return self._frame(statistics.to_target, target)

    def _frame(self, statistic: Callable[..., Iterator[Row]], *arguments: Any) -> DataFrame:
        pandas, store = require("pandas", "sweep"), self._store
        rows = []
        for point, labels in enumerate(store.manifest.points):
            methods = {name: store.records(point, at) for at, name in enumerate(self.algorithms)}
            at = dict(zip(self.axes, labels, strict=True))
            rows += [at | row for row in statistic(methods, *arguments)]
        return pandas.DataFrame(rows, columns=None if rows else [*self.axes, "algorithm"])


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Open the folder that `cobeam sweep` wrote, even while it is still running."""
    return Sweep(Store.open(folder))


def _rows(store: Store) -> Iterator[tuple[Any, ...]]:
    """Those of the table, a saved part at a time."""
    for point, labels in enumerate(store.manifest.points):
        for method, name in enumerate(store.methods):
            for records in store.parts(point, method):
                for cells in zip(*map(records.column, COLUMNS[1:]), strict=True):
                    yield *labels, name, *cells


def write_tables(store: Writer) -> None:
    """Every table as CSV, and those that fit a page as LaTeX too."""
    sweep = Sweep(store)
    store.check_claim()
    tables.write_csv(store.folder / "table.csv", [*sweep.axes, *COLUMNS], _rows(store))
    frames = {
        "summary": sweep.summary(),
        "rates": sweep.rate_distribution(),
        "paired": sweep.paired(),
        "budgets": sweep.at_budgets(),
        "target": sweep.to_target(),
    }
    for name, frame in frames.items():
        headings, rows = list(frame.columns), list(frame.itertuples(index=False, name=None))
        store.check_claim()
        tables.write_csv(store.folder / f"{name}.csv", headings, rows)
        if name != "rates":
            write_atomic(store.folder / f"{name}.tex", tables.latex(headings, rows))
