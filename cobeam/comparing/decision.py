"""A comparison's table, and its answer: which scheme to pick, and what link delay changes that.

The rule: of the schemes within 1% of the best utility, pick the quickest. Times within a quarter
of the least are a tie, which wire bytes decide. A scheme's time grows by one link delay for each
of its hops, which gives the delays at which the pick changes.

Measured times vary with the machine and its load, so wherever it can be, the time is counted from
a scheme's steps, hops and bytes. The pick is then the same on every run.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cobeam.checking.verification import Verification
from cobeam.results.caveats import unequal_slots
from cobeam.results.overview import placement, utility_name
from cobeam.results.result import Result
from cobeam_base.caveats import BASES
from cobeam_base.formats import number
from cobeam_base.links import PROFILES, Profile
from cobeam_base.options import spelt
from cobeam_base.stop import Stop
from cobeam_base.values import listed
from cobeam_maths.methods.registry import METHODS
from cobeam_maths.radio import Radio
from cobeam_maths.solvers.registry import DEFAULT_SOLVER
from cobeam_maths.utility import percentiles
from protocol.settings import OPTIONS, class_name, entry_or_blank

Row = dict[str, Any]
# Each column's heading on the terminal and the page, in the order of the CSV.
COLUMNS = {
    "scheme": "scheme",
    "utility": "utility",
    "worst_rate": "worst rate",
    "rounds": "rounds",
    "hops": "hops",
    "values": "values",
    "paper_values": "paper's formula",
    "messages": "messages",
    "bytes": "bytes",
    "wire_bytes": "wire bytes",
    "overhead_share": "share not values",
    "seconds": "time, s",
    "computing_seconds": "computing",
    "waiting_seconds": "waiting",
    "solver": "solver",
    "simulated": "simulated",
    "crowded": "crowded",
    "break_even_round": "break-even round",
    "stop": "stop",
    "note": "note",
    "rank": "rank",
    "site_bytes": "a site",
    "mean_rate": "mean rate",
    "fifth_percentile_rate": "5th percentile",
    "bandwidth_mhz": "MHz",
    "delivered_utility": "delivered utility",
    "delivered_mean_rate": "delivered mean",
    "delivered_fifth_percentile_rate": "delivered 5th percentile",
    "worst_outage": "worst outage",
    "promise_kept": "promise kept",
    "measured_bytes": "measured bytes",
    "measured_delay_ms": "measured delay, ms",
    "basis": "basis",
    "utility_mbps": "utility, Mbit/s",
    "mean_rate_mbps": "mean, Mbit/s",
    "fifth_percentile_rate_mbps": "5th percentile, Mbit/s",
    "delivered_utility_mbps": "delivered utility, Mbit/s",
    "delivered_mean_rate_mbps": "delivered mean, Mbit/s",
    "delivered_fifth_percentile_rate_mbps": "delivered 5th percentile, Mbit/s",
    "counted_seconds": "counted time, s",
}
MARGIN = 0.01
"""Utilities within this share of each other count as equal, so that costs decide."""
TIE = 1.25
"""Times up to this multiple of the least count as equal, as none is known more closely."""
STEP_S = 0.5e-3
"""What is counted for a step on up to 8 antennas. `benchmarks/clock.py counted` checks it."""
HOP_S = 1e-3
"""What is counted for the nodes' own work on each hop."""
LOCAL_MS = 0.1
"""A shorter delay is that between the processes of one machine."""
_LABELLED = sorted((one for one in OPTIONS.values() if one.label), key=lambda one: one.kind is bool)


@dataclass(frozen=True)
class Measured:
    """What a scheme's beams and rates did on channel samples."""

    delivered: list[float]
    """Each user's rate times its share of successes, bit/s/Hz."""
    outage: list[float]
    promise_kept: bool | None
    """No user's outage is above its target beyond chance. None if the samples are too few."""
    slot_outage: Sequence[list[float]] = ()
    """By slot and user. Version 1.1 did not save it."""

    @classmethod
    def of(cls, check: Verification) -> "Measured":
        kept = False if check.broken else None if check.undecided else True
        return cls(
            check.delivered.tolist(), check.outage.tolist(), kept, check.slot_outage.tolist()
        )


def labels(results: Sequence[Result]) -> list[str]:
    links = {str(result.settings["link"]) for result in results if "link" in result.settings}
    seen: Counter[str] = Counter()
    named = []
    for result in results:
        settings = result.settings
        details = [
            option.label.format(settings[option.name])
            for option in _LABELLED
            if settings.get(option.name, option.default) != option.default
        ]
        if len(links) > 1 and "link" in settings:
            details.append(str(settings["link"]))
        label = ", ".join([class_name(result.algorithm), *details])
        seen[label] += 1
        named.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return named


def rows(
    results: Sequence[Result], skipped: Mapping[str, str], measured: Sequence[Measured]
) -> list[Row]:
    """`measured` has an entry for each result, or none at all."""
    blank = dict.fromkeys(COLUMNS)
    ran = [
        blank | _row(result) | {"scheme": label}
        for result, label in zip(results, labels(results), strict=True)
    ]
    for row, result, found in zip(ran, results, measured, strict=False):
        row |= _delivered(result, found)
    _rank(ran, _column("utility", bool(measured), _shared_radio(results)))
    return ran + [blank | {"scheme": name, "note": why} for name, why in skipped.items()]


def _shared_radio(results: Iterable[Result]) -> Radio | None:
    """Mbit/s can be compared only if the same radio gave them all."""
    radios = {result.radio for result in results}
    return radios.pop() if len(radios) == 1 else None


def _column(name: str, measured: bool, radio: Radio | None) -> str:
    """The key of the figure that schemes are judged by."""
    return f"{'delivered_' if measured else ''}{name}{'_mbps' if radio else ''}"


def _rank(rows: list[Row], utility: str) -> None:
    """Number the rows by utility. Among near equals, a kept promise and fewer wire bytes lead."""
    left, ranked = rows, []
    while left:
        best = max(row[utility] for row in left)
        bar = best - MARGIN * abs(best)
        equals = [row for row in left if row[utility] >= bar]
        ranked += sorted(equals, key=lambda r: (not r["promise_kept"], r["wire_bytes"] or math.inf))
        left = [row for row in left if row[utility] < bar]
    for rank, row in enumerate(ranked, 1):
        row["rank"] = rank


def group_remarks(remarks: Mapping[str, Sequence[str]]) -> list[str]:
    """Each of the schemes' remarks once, after the schemes that it holds for."""
    holders: dict[str, list[str]] = {}
    for name, texts in remarks.items():
        for text in texts:
            holders.setdefault(text, []).append(name)
    return [
        f"{'All schemes' if len(names) == len(remarks) > 1 else '; '.join(names)}: {text}"
        for text, names in holders.items()
    ]


def warnings(schemes: Mapping[str, Result]) -> list[str]:
    """The schemes' warnings, less those that the table or its footnotes make plain."""
    plain = {"crowded"}
    if any(entry_or_blank(result.algorithm).in_turn for result in schemes.values()):
        plain.add("below-tdma")
    return group_remarks(
        {
            name: [caveat.text for caveat in result.caveats if caveat.code not in plain]
            for name, result in schemes.items()
        }
    )


def not_run(skipped: Mapping[str, str]) -> list[str]:
    """Each reason once, after the schemes that it kept from running."""
    return [
        f"{', '.join(name for name in skipped if skipped[name] == why)} did not run: {why}"
        for why in dict.fromkeys(skipped.values())
    ]


def _figures(result: Result, rates: np.ndarray, measured: bool, radio: Radio | None) -> Row:
    """Over the users that have a direct link."""
    counted = rates[result.served] if result.served.any() else np.zeros(1)
    figures = {
        "utility": result.utility_of(rates),
        "mean_rate": float(counted.mean()),
        "fifth_percentile_rate": float(percentiles(counted, 5)),
    }
    return {_column(name, measured, radio): figure for name, figure in figures.items()}


def _delivered(result: Result, found: Measured) -> Row:
    rates = np.array(found.delivered)
    row = _figures(result, rates, True, None)
    if radio := result.radio:
        failed = found.slot_outage or 1 - rates / np.where(result.rates > 0, result.rates, 1.0)
        row |= _figures(result, radio.user_mbps(result.slots, len(rates), failed), True, radio)
    return row | {"worst_outage": max(found.outage), "promise_kept": found.promise_kept}


def _row(result: Result) -> Row:
    worst = float(min(result.rates[result.served], default=0.0))
    outcome = _figures(result, result.rates, False, None)
    outcome |= {"utility": result.utility, "worst_rate": worst, "stop": result.stop}
    outcome |= {"basis": result.basis}
    if (mbps := result.rates_mbps) is not None:
        outcome |= _figures(result, mbps, False, result.radio)
        outcome["bandwidth_mhz"] = result.bandwidth_mhz
    if result.driver == "evaluate":
        return outcome | {"note": "made elsewhere, at a cost that is not known"}
    traffic, seconds = result.traffic, result.seconds
    one_user_each = len(set(result.serving.tolist())) == len(result.rates) == len(result.stations)
    antennas = result.settings.get("antennas") if one_user_each else None
    formula = entry_or_blank(result.algorithm).paper_values
    return outcome | {
        "rounds": result.rounds,
        "hops": result.hops,
        "values": traffic.values,
        "paper_values": formula(antennas, result.rounds) if formula and antennas else None,
        "messages": traffic.messages,
        "bytes": traffic.bytes,
        "overhead_share": 1 - traffic.value_bytes / traffic.bytes if traffic.bytes else None,
        "seconds": seconds.coordination,
        "counted_seconds": _counted_seconds(result),
        "computing_seconds": seconds.computing,
        "waiting_seconds": seconds.waiting,
        "solver": _solver(result),
        "simulated": seconds.simulated,
        "crowded": result.cores is not None and result.parallel_solves > result.cores,
        "break_even_round": _break_even_round(result, antennas) if antennas else None,
        "note": result.failure,
        "wire_bytes": traffic.wire_bytes or None,
        "site_bytes": traffic.site_bytes,
        "measured_bytes": traffic.measured_bytes,
        "measured_delay_ms": traffic.measured_delay_ms,
    }


def _counted_seconds(result: Result) -> float | None:
    """The time to coordinate, from counts alone. None where only the clock can tell."""
    settings, nodes, backhaul = result.settings, result.traffic.by_node, Backhaul.of(result)
    link = backhaul.emulated
    has_plain_links = not (settings.get("links") or settings.get("centre_link") or link.loss)
    if not (has_plain_links and backhaul.real_ms <= LOCAL_MS and nodes.get("setup_bytes")):
        return None
    if _solver(result) not in ("none", DEFAULT_SOLVER) or settings.get("solve_cost_ms") is not None:
        return None
    busiest_bytes = int(np.subtract(nodes["wire_bytes"], nodes["setup_bytes"]).max())
    on_the_links = result.hops * link.delay_ms / 1e3 + 8 * busiest_bytes / (1e6 * link.rate_mbps)
    return STEP_S * _steps_in_sequence(result) + HOP_S * result.hops + on_the_links


def _steps_in_sequence(result: Result) -> float:
    """Those that `solve_cost_ms` charges. Above 8 antennas, a station's counts in proportion."""
    entry, stations = entry_or_blank(result.algorithm), len(result.stations)
    step = max(max(result.settings["antennas"]) / 8, 1)
    rounds, turns = result.rounds + 1, max(result.turns, 1)
    if entry.has_hub and entry.ships_covariances:  # the hub also plays the stations, on sketches
        return step + 2 * stations * rounds
    if entry.has_hub:
        return rounds * (step + stations)
    if not entry.ships_covariances:
        return step * turns / result.parallel_solves
    if not entry.solvers:  # a centre takes each station's step, and the hub's for it
        return turns * (step + 1)
    return step * turns * (stations if "solver" in entry.options else 1)  # Algorithm 1 moves all


def _break_even_round(result: Result, antennas: list[int]) -> int | None:
    """By the paper's formulas, the first round after which a distributed method, opening
    included, has sent as many values as the paper's control centre."""
    entry = entry_or_blank(result.algorithm)
    if not (entry.has_rounds and entry.paper_values and len(antennas) > 1):
        return None
    centre = next(e.paper_values for e in METHODS.values() if e.has_centre and e.paper_values)
    return math.ceil(centre(antennas, 0) / entry.paper_values(antennas, 1)) - 1


def _solver(result: Result) -> str:
    entry = entry_or_blank(result.algorithm)
    if entry.custom:
        return "its own"
    return str(result.settings.get("solver")) if entry.solvers else "none"


@dataclass(frozen=True)
class Backhaul:
    """What a scheme ran on: emulated links, over a real network."""

    link: str
    emulated: Profile
    real_ms: float
    """The real network's one-way delay, or 0 if it was not measured."""

    @classmethod
    def of(cls, result: Result) -> "Backhaul":
        link = str(result.settings.get("link", "none"))
        figures = {k: v for k, v in result.settings.items() if isinstance(v, int | float)}
        emulated = PROFILES.get(link, Profile()).with_figures(figures)
        return cls(link, emulated, result.traffic.measured_delay_ms or 0.0)

    @property
    def delay_ms(self) -> float:
        return self.emulated.delay_ms + self.real_ms

    def is_like(self, other: "Backhaul") -> bool:
        """Two measurements of one network differ a little."""
        is_near = math.isclose(self.real_ms, other.real_ms, rel_tol=TIE - 1, abs_tol=1.0)
        return is_near and self.emulated == other.emulated

    def __str__(self) -> str:
        real = f"a real network ({number(self.real_ms, 2)} ms one way, measured)"
        is_remote = self.real_ms > LOCAL_MS
        if self.emulated == Profile():
            return real if is_remote else "local, with no emulated delay"
        name = "emulated links" if self.link == "none" else self.link
        return f"{name} ({self.emulated})" + (f" over {real}" if is_remote else "")


@dataclass(frozen=True)
class Decision:
    rows: list[Row]
    """Those of the schemes that ran, by rank."""
    results: dict[str, Result]
    """By scheme."""

    @property
    def measured(self) -> bool:
        """Whether the rates are those delivered on samples, and not those promised."""
        return any(row["delivered_utility"] is not None for row in self.rows)

    @property
    def radio(self) -> Radio | None:
        return _shared_radio(self.results.values())

    @property
    def unit(self) -> str:
        return "Mbit/s" if self.radio else "bit/s/Hz"

    @cached_property
    def by_backhaul(self) -> dict[Backhaul, "Decision"]:
        """The decision among the schemes that ran on each backhaul, in the order of the runs."""
        timed = {row["scheme"] for row in self.rows if row["seconds"] is not None}
        groups: dict[Backhaul, set[str]] = {}
        for name in (name for name in self.results if name in timed):
            own = Backhaul.of(self.results[name])
            groups.setdefault(next(filter(own.is_like, groups), own), set()).add(name)
        return {
            backhaul: Decision([row for row in self.rows if row["scheme"] in names], self.results)
            for backhaul, names in groups.items()
        }

    @property
    def backhauls(self) -> str:
        """Their names."""
        return " and ".join(map(str, self.by_backhaul))

    @property
    def delay_ms(self) -> float | None:
        """The one-way delay, emulated plus real. None unless all ran on the same backhaul."""
        return next(iter(self.by_backhaul)).delay_ms if len(self.by_backhaul) == 1 else None

    @property
    def candidates(self) -> list[Row]:
        """The schemes whose cost is known, and whose run came to its end."""
        timed = [row for row in self.rows if row["seconds"] is not None]
        return [row for row in timed if Stop(row["stop"]).is_finished]

    @property
    def contenders(self) -> list[Row]:
        return self._near_best(self.candidates)

    @property
    def pick(self) -> Row | None:
        return _quickest(self.contenders)

    @property
    def is_counted(self) -> bool:
        """Whether a pick goes by counted time."""
        groups = (part.contenders for part in self.by_backhaul.values())
        return any(clock_of(rows) == "counted_seconds" for rows in groups if rows)

    def rate(self, row: Row, name: str) -> float:
        """`utility`, `mean_rate` or `fifth_percentile_rate` in `unit`, delivered if measured."""
        return row[_column(name, self.measured, self.radio)]

    def changes(self) -> list[tuple[float, Row]]:
        """The nearest link delays below and above this one, ms, beyond which the pick differs."""
        pick, delay, rows = self.pick, self.delay_ms, self.contenders
        if pick is None or delay is None:
            return []
        clock = clock_of(rows)
        # The further delays, s, at which one scheme begins or ceases to tie with another.
        edges = sorted(
            (TIE * other[clock] - one[clock]) / (one["hops"] - TIE * other["hops"])
            for one, other in itertools.permutations(rows, 2)
            if one["hops"] != TIE * other["hops"]
        )
        beyond = [(at, _quickest(rows, at + math.copysign(1e-9, at))) for at in edges]
        others = [
            (delay + 1e3 * at, row) for at, row in beyond if row and row["hops"] != pick["hops"]
        ]
        below = [(at, row) for at, row in others if 0 < at < delay]
        return below[-1:] + [(at, row) for at, row in others if at >= delay][:1]

    def table(self) -> list[dict[str, Any]]:
        """The few columns that a decision needs, under their headings."""
        lines, has_counters = [], any(row["measured_bytes"] for row in self.rows)
        costs = [("ms", "seconds", 1e3), ("kB a site", "site_bytes", 1e-3)]
        if self.is_counted:
            costs.insert(1, ("counted ms", "counted_seconds", 1e3))
        for row in self.rows:
            line = {
                "scheme": row["scheme"],
                "utility": self.rate(row, "utility"),
                "mean rate": self.rate(row, "mean_rate"),
                "5th percentile": self.rate(row, "fifth_percentile_rate"),
            }
            if self.measured:
                line["worst outage, %"] = 100 * row["worst_outage"]
            for heading, key, scale in costs:
                line[heading] = None if row[key] is None else scale * row[key]
            if has_counters:
                measured, modelled = row["measured_bytes"], row["wire_bytes"]
                line["all kB, model"] = modelled and modelled / 1e3
                line["all kB, measured"] = measured and measured / 1e3
            lines.append(line)
        return lines

    def every_column(self) -> list[Row]:
        return [{COLUMNS[key]: value for key, value in row.items()} for row in self.rows]

    def answer(self) -> list[str]:
        """The decision in sentences. The first names the pick, or that of each backhaul."""
        parts = {on: part for on, part in self.by_backhaul.items() if part.pick}
        if len(parts) > 1:
            picks = [
                f"{class_name(self.results[part.pick['scheme']].algorithm)} on {on}"
                for on, part in parts.items()
                if part.pick
            ]
            each = [f"On {on}: {' '.join(part.answer())}" for on, part in parts.items()]
            return [f"Pick {', and '.join(picks)}.", *each]
        pick = self.pick
        if pick is None:
            return ["No scheme finished a run of its own, so there is nothing to pick."]
        mean, low = (
            number(self.rate(pick, key), 3) for key in ("mean_rate", "fifth_percentile_rate")
        )
        verb = "is estimated to give" if pick["basis"] == "unsettled" else "promises"
        verb = "delivers on the samples" if self.measured else verb
        return [
            f"Pick {pick['scheme']}. It {verb} a mean of {mean} {self.unit} and {low} at the 5th "
            f"percentile, and takes {_cost(pick)}.",
            *self._why(pick),
            *self._doubt(pick),
            *self._delays(pick),
            *self._alternatives(pick),
        ]

    def footnotes(self) -> list[str]:
        """How to read the table."""
        if not self.rows:
            return []
        first = next(iter(self.results.values()))
        rates = f"Rates are in {self.unit}"
        see = f" (see {spelt('bandwidth_mhz')} and {spelt('radio')})"
        rates += f", for {self.radio}" if self.radio else see
        notes = [
            f"{rates}, under the {utility_name(first)} utility. A site's backhaul is all that a "
            "station sends and receives in a deployed run."
        ]
        if self.by_backhaul:
            own_links = ", but for the scenario's own links" if first.settings.get("links") else ""
            notes.append(f"The backhaul is {self.backhauls}{own_links}.")
        if all(one.hosts and one.hosts == first.hosts for one in self.results.values()):
            notes.append(f"The stations ran on {placement(first)}.")
        if first.basis:
            notes.append(f"The basis is {first.basis}: {BASES[first.basis]}.")
        if np.bincount(first.serving).max() > 1:
            algorithms = {label: result.algorithm for label, result in self.results.items()}
            notes += [one.text for one in unequal_slots(algorithms)]
        if self.is_counted:
            notes.append(
                "The pick goes by counted ms, from a scheme's steps, hops and bytes, which are the "
                "same on every run. The ms beside them are measured."
            )
        if any(row["simulated"] for row in self.rows):
            notes.append("Times (simulated) assume a core for each station.")
        unsure = [row["scheme"] for row in self.rows if row["promise_kept"] is None]
        if self.measured and unsure:
            notes.append(f"The samples are too few to confirm the promises of {listed(unsure)}.")
        if all(on.emulated == Profile() and on.real_ms < 1 for on in self.by_backhaul):
            links = spelt("link", "fibre,dsl")
            notes.append(f"To see what a backhaul's delay changes, try {links}.")
        if crowded := [row["scheme"] for row in self.rows if row["crowded"]]:
            notes.append(
                f"More stations solved at once than there are cores under {'; '.join(crowded)}, so "
                f"those times are overstated. {spelt('in_process', True)} gives each a core."
            )
        stopped = [row for row in self.rows if row["stop"] != Stop.CONVERGED]
        return notes + [f"{row['scheme']} did not converge: {row['stop']}." for row in stopped]

    def _near_best(self, rows: Sequence[Row]) -> list[Row]:
        best = max((self.rate(row, "utility") for row in rows), default=0.0)
        near = [row for row in rows if self.rate(row, "utility") >= (1 - MARGIN) * best]
        return [row for row in near if row["promise_kept"]] or near

    def _why(self, pick: Row) -> Iterator[str]:
        rivals = [row["scheme"] for row in self.contenders if row is not pick]
        behind = [row for row in self.candidates if row not in self.contenders]
        if rivals:
            others = "the other is" if len(rivals) == 1 else "the others are"
            near_best = f"the schemes within {MARGIN:.0%} of the best utility"
            tied = [row["scheme"] for row in _tied(self.contenders) if row is not pick]
            near_best += ", by counted time" if self.is_counted else ""
            if tied:
                yield (
                    f"Of {near_best}, it ties for the quickest with {listed(tied)}, as their "
                    f"times lie within {TIE - 1:.0%}, and it sends the fewest bytes."
                )
            else:
                yield f"It is the quickest of {near_best}; {others} {listed(rivals)}."
        elif behind:
            runner_up = max(behind, key=lambda row: self.rate(row, "utility"))
            yield f"The next best, {runner_up['scheme']}, has {self._share(runner_up, pick)}."

    def _doubt(self, pick: Row) -> Iterator[str]:
        """Measured times vary by about a tenth, which matters at the edge of a tie."""
        is_fixed = self.results[pick["scheme"]].settings.get("solve_cost_ms") is not None
        if is_fixed or self.is_counted:
            return
        for within in (TIE / 1.1, TIE * 1.1):
            if (other := _quickest(self.contenders, within=within)) and other is not pick:
                yield f"This is a close call, and another run may pick {other['scheme']}."

    def _delays(self, pick: Row) -> Iterator[str]:
        if self.delay_ms is None:
            return
        here = f"{round(self.delay_ms, 2):g}"
        for delay, row in self.changes():
            side = "Above" if delay >= self.delay_ms else "Below"
            yield (
                f"{side} a one-way link delay of {number(delay, 3)} ms (it is {here} ms here), "
                f"pick {row['scheme']}: it needs {row['hops']} hops against {pick['hops']}."
            )
        if not self.changes():
            yield (
                f"No link delay changes the pick; each further ms of it adds {pick['hops']} ms "
                "to the time."
            )

    def _alternatives(self, pick: Row) -> Iterator[str]:
        counted = [row for row in self.contenders if row["site_bytes"] is not None]
        lightest = min(counted, key=lambda row: row["wire_bytes"], default=pick)
        private = [
            row
            for row in self.candidates
            if not entry_or_blank(self.results[row["scheme"]].algorithm).ships_covariances
        ]
        keeping = [row for row in self.candidates if row["promise_kept"]]
        conditions = {
            "backhaul traffic matters more than time": lightest,
            "covariances must stay at their stations": _quickest(self._near_best(private)),
        }
        if pick["promise_kept"] is False:
            yield (
                f"Its worst user fails on {pick['worst_outage']:.1%} of the samples, beyond its "
                "target. cobeam track shows what adapting the rates delivers."
            )
            conditions["the outage target must hold"] = _quickest(self._near_best(keeping))
        if pick in private:
            del conditions["covariances must stay at their stations"]
        reasons: dict[str, list[str]] = {}
        for condition, row in conditions.items():
            if row and row is not pick:
                reasons.setdefault(row["scheme"], []).append(condition)
        for row in self.rows:
            if row["scheme"] in reasons:
                yield (
                    f"If {', or '.join(reasons[row['scheme']])}, pick {row['scheme']}: "
                    f"{self._share(row, pick)}, in {_cost(row)}."
                )

    def _share(self, row: Row, pick: Row) -> str:
        best = self.rate(pick, "utility")
        return (
            f"{self.rate(row, 'utility') / best:.1%} of the utility"
            if best
            else "no utility either"
        )


def clock_of(rows: Sequence[Row]) -> str:
    """The column of times that decides among these schemes. Like is compared only with like."""
    return "counted_seconds" if all(row["counted_seconds"] for row in rows) else "seconds"


def _tied(rows: Sequence[Row], further_delay_s: float = 0.0, within: float = TIE) -> list[Row]:
    """The schemes whose times count as the least, on links that are so much slower."""
    times = [row[clock_of(rows)] + row["hops"] * further_delay_s for row in rows]
    return [row for row, time in zip(rows, times, strict=True) if time <= within * min(times)]


def _quickest(rows: Sequence[Row], further_delay_s: float = 0.0, within: float = TIE) -> Row | None:
    tied = _tied(rows, further_delay_s, within)
    return min(tied, key=lambda row: (row["wire_bytes"] or math.inf, row["hops"]), default=None)


def _cost(row: Row) -> str:
    time = f"{number(1e3 * row['seconds'], 3)} ms"
    if row["site_bytes"] is None:
        return time
    return f"{time} and {number(row['site_bytes'] / 1e3, 3)} kB of backhaul a site"
