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
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cobeam.checking.verification import Verification
from cobeam.results.caveats import unequal_slots
from cobeam.results.overview import placement, utility_name
from cobeam.results.result import Result
from cobeam_base.caveats import BASES
from cobeam_base.formats import by_column, number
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
        by_slot = check.slot_outage.tolist()
        return cls(check.delivered.tolist(), check.outage.tolist(), kept, by_slot)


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


def _column(name: str, measured: bool, radio: Radio | None) -> str:
    """The key of the figure that schemes are judged by."""
    return f"{'delivered_' if measured else ''}{name}{'_mbps' if radio else ''}"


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
    outcome["basis"] = result.basis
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


class Decision:
    """The table of a comparison, and all that is said about it."""

    def __init__(
        self, results: dict[str, Result], skipped: Mapping[str, str], measured: Sequence[Measured]
    ):
        """`results` are by scheme. `measured` has an entry for each, or none at all."""
        self.results, self.skipped = results, skipped
        self.measured = bool(measured)
        """Whether the rates are those delivered on samples, and not those promised."""
        radios = {result.radio for result in results.values()}
        self.radio = radios.pop() if len(radios) == 1 else None
        """Mbit/s can be compared only if the same radio gave them all."""
        blank = dict.fromkeys(COLUMNS)
        ran = [blank | _row(result) | {"scheme": name} for name, result in results.items()]
        for row, result, found in zip(ran, results.values(), measured, strict=False):
            row |= _delivered(result, found)
        self.rows = self._ranked(ran)
        """Those of the schemes that ran, by rank."""
        self.all_rows = ran + [blank | {"scheme": name, "note": skipped[name]} for name in skipped]

    def _ranked(self, left: list[Row]) -> list[Row]:
        """By utility. Among near equals, a kept promise and fewer wire bytes lead."""
        ranked: list[Row] = []
        while equals := self.near_best(left):
            ranked += sorted(equals, key=lambda row: (not row["promise_kept"], _wire_bytes(row)))
            left = [row for row in left if row not in equals]
        for rank, row in enumerate(ranked, 1):
            row["rank"] = rank
        return ranked

    def near_best(self, rows: list[Row]) -> list[Row]:
        best = max(map(self.rate, rows), default=0.0)
        return [row for row in rows if self.rate(row) >= best - MARGIN * abs(best)]

    @property
    def unit(self) -> str:
        return "Mbit/s" if self.radio else "bit/s/Hz"

    @cached_property
    def by_backhaul(self) -> dict[Backhaul, list[Row]]:
        """The schemes that ran on each backhaul. The backhauls are in the order of the runs."""
        groups: dict[Backhaul, list[str]] = {}
        for name, result in self.results.items():
            if result.driver != "evaluate":
                own = Backhaul.of(result)
                groups.setdefault(next(filter(own.is_like, groups), own), []).append(name)
        return {on: [row for row in self.rows if row["scheme"] in groups[on]] for on in groups}

    @property
    def backhauls(self) -> str:
        """Their names."""
        return " and ".join(map(str, self.by_backhaul))

    @cached_property
    def contests(self) -> list["Contest"]:
        """One for each backhaul on which there is anything to pick."""
        finished = {on: list(filter(is_candidate, rows)) for on, rows in self.by_backhaul.items()}
        return [Contest(self, on, rows) for on, rows in finished.items() if rows]

    def rate(self, row: Row, name: str = "utility") -> float:
        """`utility`, `mean_rate` or `fifth_percentile_rate` in `unit`, delivered if measured."""
        return row[_column(name, self.measured, self.radio)]

    def table(self) -> dict[str, list[Any]]:
        """The few columns that a decision needs, under their headings."""
        figures = {"worst outage, %": ("worst_outage", 100.0)} if self.measured else {}
        figures["ms"] = "seconds", 1e3
        if any(contest.is_counted for contest in self.contests):
            figures["counted ms"] = "counted_seconds", 1e3
        figures["kB a site"] = "site_bytes", 1e-3
        if any(row["measured_bytes"] for row in self.rows):
            figures["all kB, model"] = "wire_bytes", 1e-3
            figures["all kB, measured"] = "measured_bytes", 1e-3
        table = {"scheme": [row["scheme"] for row in self.rows]}
        for name in ("utility", "mean_rate", "fifth_percentile_rate"):
            table[COLUMNS[name]] = [self.rate(row, name) for row in self.rows]
        for heading, (key, scale) in figures.items():
            table[heading] = [row[key] and scale * row[key] for row in self.rows]
        return table

    def every_column(self) -> dict[str, list[Any]]:
        return {COLUMNS[key]: column for key, column in by_column(self.rows).items()}

    def answer(self) -> list[str]:
        """The decision in sentences. The first names the pick, or that of each backhaul."""
        if not self.contests:
            return ["No scheme finished a run of its own, so there is nothing to pick."]
        if len(self.contests) == 1:
            return self.contests[0].answer()
        picks = [
            f"{class_name(self.results[one.pick['scheme']].algorithm)} on {one.backhaul}"
            for one in self.contests
        ]
        each = [f"On {one.backhaul}: {' '.join(one.answer())}" for one in self.contests]
        return [f"Pick {', and '.join(picks)}.", *each]

    def warnings(self) -> list[str]:
        """The schemes' warnings, less those that the table or its footnotes make plain."""
        plain = {"crowded"}
        if any(entry_or_blank(result.algorithm).in_turn for result in self.results.values()):
            plain.add("below-tdma")
        remarks = {
            name: [caveat.text for caveat in result.caveats if caveat.code not in plain]
            for name, result in self.results.items()
        }
        return group_remarks(remarks)

    def not_run(self) -> list[str]:
        """Each reason once, after the schemes that it kept from running."""
        skipped = self.skipped
        return [
            f"{', '.join(name for name in skipped if skipped[name] == why)} did not run: {why}"
            for why in dict.fromkeys(skipped.values())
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
        if any(contest.is_counted for contest in self.contests):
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


def is_candidate(row: Row) -> bool:
    """Whether a scheme's cost is known, and its run came to its end."""
    return row["seconds"] is not None and Stop(row["stop"]).is_finished


@dataclass(frozen=True)
class Contest:
    """The choice among the schemes that finished on one backhaul."""

    decision: Decision
    backhaul: Backhaul
    candidates: list[Row]
    """At least one, by rank."""

    @cached_property
    def contenders(self) -> list[Row]:
        """Those near the best utility. If any of them is known to keep its promise, only such."""
        near = self.decision.near_best(self.candidates)
        return [row for row in near if row["promise_kept"]] or near

    @property
    def is_counted(self) -> bool:
        """Whether the pick goes by counted time. Like is compared only with like."""
        return all(row["counted_seconds"] for row in self.contenders)

    @property
    def clock(self) -> str:
        return "counted_seconds" if self.is_counted else "seconds"

    @property
    def pick(self) -> Row:
        return self._quickest()[0]

    def _quickest(self, further_delay_s: float = 0.0, within: float = TIE) -> list[Row]:
        """Those that tie for the least time on links so much slower, the fewest bytes first."""
        rows = self.contenders
        times = [row[self.clock] + row["hops"] * further_delay_s for row in rows]
        bar = max(min(times), within * min(times))  # on much quicker links, a time may be below 0
        tied = [row for row, time in zip(rows, times, strict=True) if time <= bar]
        return sorted(tied, key=lambda row: (_wire_bytes(row), row["hops"]))

    def changes(self) -> list[tuple[float, Row]]:
        """The nearest link delays below and above this one, ms, beyond which the pick differs."""
        here, clock = self.backhaul.delay_ms, self.clock
        # The further delays, s, at which one scheme begins or ceases to tie with another.
        edges = sorted(
            (TIE * other[clock] - one[clock]) / (one["hops"] - TIE * other["hops"])
            for one, other in itertools.permutations(self.contenders, 2)
            if one["hops"] != TIE * other["hops"]
        )
        beyond = [(at, self._quickest(at + math.copysign(1e-9, at))[0]) for at in edges]
        others = [(here + 1e3 * at, row) for at, row in beyond if row["hops"] != self.pick["hops"]]
        below = [(at, row) for at, row in others if 0 < at < here]
        return below[-1:] + [(at, row) for at, row in others if at >= here][:1]

    def answer(self) -> list[str]:
        pick, decision = self.pick, self.decision
        mean = number(decision.rate(pick, "mean_rate"), 3)
        low = number(decision.rate(pick, "fifth_percentile_rate"), 3)
        verb = "is estimated to give" if pick["basis"] == "unsettled" else "promises"
        verb = "delivers on the samples" if decision.measured else verb
        opening = (
            f"Pick {pick['scheme']}. It {verb} a mean of {mean} {decision.unit} and {low} at the "
            f"5th percentile, and takes {_cost(pick)}."
        )
        return [opening, *self._why(), *self._doubt(), *self._delays(), *self._alternatives()]

    def _why(self) -> Iterator[str]:
        pick, *tied = (row["scheme"] for row in self._quickest())
        rivals = [row["scheme"] for row in self.contenders if row["scheme"] != pick]
        near_best = f"the schemes within {MARGIN:.0%} of the best utility"
        near_best += ", by counted time" if self.is_counted else ""
        if tied:
            yield (
                f"Of {near_best}, it ties for the quickest with {listed(tied)}, as their "
                f"times lie within {TIE - 1:.0%}, and it sends the fewest bytes."
            )
        elif rivals:
            others = "the other is" if len(rivals) == 1 else "the others are"
            yield f"It is the quickest of {near_best}; {others} {listed(rivals)}."
        elif behind := [row for row in self.candidates if row["scheme"] != pick]:
            runner_up = max(behind, key=self.decision.rate)
            yield f"The next best, {runner_up['scheme']}, has {self._share(runner_up)}."

    def _doubt(self) -> Iterator[str]:
        """Measured times vary by about a tenth, which matters at the edge of a tie."""
        settings = self.decision.results[self.pick["scheme"]].settings
        if self.is_counted or settings.get("solve_cost_ms") is not None:
            return
        for within in (TIE / 1.1, TIE * 1.1):
            if (other := self._quickest(within=within)[0]) is not self.pick:
                yield f"This is a close call, and another run may pick {other['scheme']}."

    def _delays(self) -> Iterator[str]:
        here, hops = self.backhaul.delay_ms, self.pick["hops"]
        for delay, row in self.changes():
            yield (
                f"{'Above' if delay >= here else 'Below'} a one-way link delay of "
                f"{number(delay, 3)} ms (it is {round(here, 2):g} ms here), "
                f"pick {row['scheme']}: it needs {row['hops']} hops against {hops}."
            )
        if not self.changes():
            yield (
                f"No link delay changes the pick; each further ms of it adds {hops} ms to the time."
            )

    def _alternatives(self) -> Iterator[str]:
        pick, results = self.pick, self.decision.results
        counted = [row for row in self.contenders if row["site_bytes"] is not None]
        lightest = min(counted, key=_wire_bytes, default=pick)
        conditions = {"backhaul traffic matters more than time": lightest}
        private = [
            row
            for row in self.candidates
            if not entry_or_blank(results[row["scheme"]].algorithm).ships_covariances
        ]
        if private and pick not in private:
            conditions["covariances must stay at their stations"] = self._pick_among(private)
        if pick["promise_kept"] is False:
            yield (
                f"Its worst user fails on {pick['worst_outage']:.1%} of the samples, beyond its "
                "target. cobeam track shows what adapting the rates delivers."
            )
            if keeping := [row for row in self.candidates if row["promise_kept"]]:
                conditions["the outage target must hold"] = self._pick_among(keeping)
        for row in self.candidates:
            reasons = ", or ".join(text for text, one in conditions.items() if one is row)
            if reasons and row is not pick:
                yield f"If {reasons}, pick {row['scheme']}: {self._share(row)}, in {_cost(row)}."

    def _pick_among(self, rows: list[Row]) -> Row:
        return replace(self, candidates=rows).pick

    def _share(self, row: Row) -> str:
        best = self.decision.rate(self.pick)
        return (
            f"{self.decision.rate(row) / best:.1%} of the utility" if best else "no utility either"
        )


def _wire_bytes(row: Row) -> float:
    return row["wire_bytes"] or math.inf  # old results did not count them


def _cost(row: Row) -> str:
    time = f"{number(1e3 * row['seconds'], 3)} ms"
    if row["site_bytes"] is None:
        return time
    return f"{time} and {number(row['site_bytes'] / 1e3, 3)} kB of backhaul a site"
