"""A saved sweep, as tables."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cobeam.results.caveats import unequal_slots
from cobeam.studies import statistics, tables
from cobeam.studies.references import REFERENCES
from cobeam.studies.selection import Labels, Methods, Panel, Selection
from cobeam.studies.store import COLUMNS, COSTS, Label, Row, Store, Writer
from cobeam_base import values
from cobeam_base.caveats import UNSETTLED, Basis, Caveat
from cobeam_base.errors import InputError, require
from cobeam_base.formats import notebook_table
from cobeam_maths.slots import Slot

if TYPE_CHECKING:
    from pandas import DataFrame

FALL = 0.01
"""A run has fallen if it ends this share below its own peak."""

_RATES_PROMISED = Caveat(
    "rates-promised",
    "Rates found on estimates are only promises. What users get is in delivered and true_outage.",
)

Statistic = Callable[[statistics.RunsByMethod], Iterator[statistics.Line]]


class Sweep:
    """The results in a sweep's folder, finished or not. Every table is a pandas DataFrame.

    folder: where it is saved.
    axes: the names of the grid's columns, other than `algorithm`.
    algorithms: the methods' names, in the study's order.
    study: the study's settings, as plain data.
    metrics: the names of your own.
    basis: what the networks' covariances rest on, as in a result.

    In `table`, `values_history` and its like say what was spent by each entry of `history`. With
    `keep_beams`, each draw's slots are in `schedule`, and its one set of beams in `beams`. In the
    summary, `compared` counts the draws behind a mean, and `unserved` those whose utility runs high
    because a user has no direct link. `estimated` marks a row that rests on an estimated history.
    Means have Student's intervals, and percentiles Woodruff's, which allow for the users of one
    draw being alike.
    """

    def __init__(self, store: Store, algorithms: Sequence[str] = ()):
        self._store = store
        self.folder: Path = store.folder
        self.axes: list[str] = list(store.manifest.axes)
        self.algorithms: list[str] = list(algorithms) or store.methods
        self.metrics: list[str] = store.manifest.metrics
        self.basis: Basis = store.manifest.basis
        self.study: dict[str, Any] = store.manifest.study

    def __repr__(self) -> str:
        return (
            f"<Sweep in {self.folder}: {len(self._store.manifest.points)} points, "
            f"{len(self.algorithms)} algorithms, {self.study['draws']} draws>"
        )

    def _repr_html_(self) -> str:
        names = (*self.axes, "algorithm", "draws", "utility", "ci_low", "ci_high", *self.metrics)
        return notebook_table(self, {name: self._summary[name] for name in names}, self.warnings)

    @cached_property
    def levels(self) -> dict[str, list[Label]]:
        """The values along each axis."""
        by_axis = zip(self.axes, zip(*self._store.manifest.points, strict=True), strict=True)
        return {axis: list(dict.fromkeys(labels)) for axis, labels in by_axis}

    @cached_property
    def table(self) -> DataFrame:
        """A row for each grid point, algorithm and draw. `rates` and the histories are arrays.

        Under `keep_beams`, `schedule` has a result's `slots`, and `beams` those of a lone slot.
        """
        lines = (
            [np.array(cell) if isinstance(cell, list | tuple) else cell for cell in line]
            for line in self._lines()
        )
        table = require("pandas", "sweep").DataFrame(lines, columns=self._headings)
        if self.study.get("keep_beams"):
            sent = [[Slot(*slot) for slot in row.slots] for *_, row in self._rows()]
            table["schedule"] = sent
            table["beams"] = [
                s[0].beams if len(s) == 1 and not s[0].in_turn else None for s in sent
            ]
        return table

    @cached_property
    def complete(self) -> bool:
        """Whether every draw has been run."""
        return bool((self._summary.draws == self.study["draws"]).all())

    @cached_property
    def caveats(self) -> list[Caveat]:
        """What to know before quoting a mean."""
        store, found = self._store, list[Caveat]()
        for name, cases in self._summary.groupby("algorithm", sort=False):
            found += _caveats_of_method(store, name, cases)
        return [*found, *_caveats_of_sweep(store, self._summary), *self.on_terms()]

    @property
    def warnings(self) -> list[str]:
        """The text of each caveat."""
        return [caveat.text for caveat in self.caveats]

    @property
    def has_estimates(self) -> bool:
        """Whether a method has `samples`, and so `delivered` and `true_outage`."""
        return bool(self._summary.delivered.notna().any())

    def on_terms(
        self, metrics: Collection[str] = ("utility",), label: Callable[[str], str] = str
    ) -> list[Caveat]:
        """What a table or a figure of these metrics must itself say of how methods are scored."""
        manifest = self._store.manifest
        named = {label(name): manifest.algorithms.get(name, name) for name in self.algorithms}
        rivals = {name: one for name, one in named.items() if one not in REFERENCES}
        found = list(unequal_slots(rivals)) if manifest.several_users else []
        promises = set(metrics) - {"delivered", *statistics.LESS_IS_BETTER, *self.metrics}
        return [*found, _RATES_PROMISED] if promises and self.has_estimates else found

    def only(self, methods: Methods) -> Sweep:
        """The same sweep with just these methods, whose means are over the draws they share."""
        chosen = Selection.of(self.algorithms, {}, methods).methods
        return self if chosen == self.algorithms else Sweep(self._store, chosen)

    def summary(self) -> DataFrame:
        """For each point and algorithm: means over the draws that all answered, and counts."""
        return self._summary.copy()

    def metric(self, name: str) -> DataFrame:
        """For each point and algorithm: one metric as `value`, with `ci_low` and `ci_high`.

        name: utility, utility_mbps, sum_rate, rate_mean, worst_rate, a percentile such as rate_p5,
            jain, total_power, true_outage, delivered, rounds, a cost, or one of your own.
        """
        name = statistics.metric_name(name, self.metrics)
        frame = self._frame(partial(statistics.metric, name=name))
        if name == "total_power" and (limits := self._store.manifest.power_limits):
            frame["ci_high"] = frame.ci_high.clip(upper=np.repeat(limits, len(self.algorithms)))
        return frame

    def latex(
        self,
        metric: str | Sequence[str] = "utility",
        *,
        methods: Methods = None,
        panel: Panel = None,
        labels: Labels = None,
        digits: int = 3,
        intervals: bool = False,
        least: Collection[str] = (),
        kind: str = "metrics",
    ) -> str:
        """A LaTeX tabular of methods by settings, with the best of each column in bold.

        metric: one, or several to set side by side. The other keywords are those of `cobeam.plot`.
        digits: the significant figures of a typical entry.
        intervals: give each entry ± its 95% confidence interval.
        least: those of your own metrics whose least entry is the best.
        kind: summary, paired, budgets or target give that table instead, row by row.
        """
        chosen = Selection.of(self.algorithms, self.levels, methods, panel, labels, self.metrics)
        shown = self.only(chosen.methods)
        kind = values.word("kind", kind, ["metrics", "summary", "paired", "budgets", "target"])
        listed = metric if isinstance(metric, list | tuple) and metric else [metric]
        names = [statistics.metric_name(name, self.metrics) for name in listed]
        notes = [caveat.text for caveat in shown.on_terms(names, chosen.label)]
        if kind != "metrics":
            if names != ["utility"] or digits != 3 or intervals or least:
                raise InputError(f"the {kind} table has fixed columns. Choose only its rows.")
            source = self if kind == "target" else shown  # the target is the best of all methods
            return tables.long_latex(source._frame(source._standard_tables()[kind]), chosen, notes)
        frames = {name: shown.metric(name) for name in names}
        algorithms = self._store.manifest.algorithms
        least = [least] if isinstance(least, str) else least
        values.only("metric of your own", least, self.metrics)
        contest = tables.Contest(
            references=[name for name in algorithms if algorithms[name] in REFERENCES],
            least=[*statistics.LESS_IS_BETTER, *least],
            digits=values.whole("digits", digits, 1, 12),
            intervals=intervals,
            notes=notes,
        )
        return tables.metrics_latex(frames, chosen, contest)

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
        share = self.study["compare"]["target"] if share is None else share
        return self._frame(partial(statistics.to_target, share=values.real("share", share, 0, 1)))

    def _standard_tables(self) -> dict[str, Statistic]:
        return {
            "summary": partial(statistics.summary, own=self.metrics),
            "rates": statistics.rate_distribution,
            "paired": statistics.paired,
            "budgets": self._budgets({}),
            "target": partial(statistics.to_target, share=self.study["compare"]["target"]),
        }

    def _budgets(self, budgets: dict[str, Sequence[float]]) -> Statistic:
        values.only("cost", budgets, COSTS)
        given = budgets or {c: b for c, b in self.study["compare"].items() if c in COSTS}
        chosen = {cost: values.reals(cost, one).ravel().tolist() for cost, one in given.items()}
        return partial(statistics.at_budgets, budgets=chosen or dict.fromkeys(COSTS))

    @cached_property
    def _summary(self) -> DataFrame:
        return self._frame(self._standard_tables()["summary"])

    @property
    def _headings(self) -> list[str]:
        return list(dict.fromkeys([*self.axes, "algorithm", *COLUMNS, *self.metrics]))

    def _rows(self) -> Iterator[tuple[list[Label], str, Row]]:
        """Every row with its point's labels and its method, read a part at a time."""
        for point, labels in enumerate(self._store.manifest.points):
            for name in self.algorithms:
                yield from ((labels, name, row) for row in self._store.rows(name, point))

    def _lines(self) -> Iterator[tuple[object, ...]]:
        columns = self._headings[len(self.axes) + 1 :]
        return ((*labels, name, *map(row.cell, columns)) for labels, name, row in self._rows())

    def _frame(self, statistic: Statistic) -> DataFrame:
        return self._frames([statistic])[0]

    def _frames(self, wanted: Iterable[Statistic]) -> list[DataFrame]:
        """Several statistics from one reading, which holds one grid point at a time."""
        found: dict[Statistic, list[statistics.Line]] = {statistic: [] for statistic in wanted}
        runs: dict[str, statistics.Runs] = {}
        for point, labels in enumerate(self._store.manifest.points):
            at: statistics.Line = dict(zip(self.axes, labels, strict=True))
            for name in self.algorithms:
                runs[name] = statistics.runs_of(self._store.rows(name, point), self.metrics)
            for statistic, lines in found.items():
                lines += [at | line for line in statistic(runs)]
        frame, bare = require("pandas", "sweep").DataFrame, [*self.axes, "algorithm"]
        return [frame(lines, columns=None if lines else bare) for lines in found.values()]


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
            f"{name} failed in {failed:,} of {runs:,} runs. Where it answered others, every "
            "method's means leave the failed draws out. "
            f"The first: draw {first.draw}: {tables.printable(first.error)}",
        )
    if unfinished := summary.unfinished.sum():
        yield Caveat("max-rounds", f"{name} reached max_rounds in {unfinished:,} of {runs:,} runs.")
    is_custom = manifest.algorithms.get(method) in manifest.code
    rows = store.rows(method) if is_custom and method not in manifest.own_aims else ()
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
            "the sweep is not finished, so its means are over fewer draws. "
            "Run the same command again to finish it.",
        )
    if manifest.basis == "unsettled":
        yield UNSETTLED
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
    tables.write_csv(store.folder / "table.csv", sweep._headings, sweep._lines())
    wanted = sweep._standard_tables()
    frames = dict(zip(wanted, sweep._frames(wanted.values()), strict=True))
    for name, frame in frames.items():
        store.check_claim()
        cells = frame.itertuples(index=False, name=None)
        tables.write_csv(store.folder / f"{name}.csv", list(frame), cells)
    sweep._summary = frames["summary"]
    return sweep
