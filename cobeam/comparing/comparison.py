"""Several schemes on one scenario: running them, and saving and opening the set."""

import csv
import io
import json
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from bs_agent.user_methods import parameters_taken
from cobeam.checking.verification import samples_for, verify
from cobeam.comparing import decision
from cobeam.comparing.decision import COLUMNS, Decision, Measured, Row
from cobeam.options import HeldOut, Launch
from cobeam.results import exports
from cobeam.results.result import RESULT, Result, from_dict
from cobeam.results.trace import save_trace
from cobeam.running import run
from cobeam.running.hosts import HostOptions, connected
from cobeam.running.relay import Host
from cobeam_base import records
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import output_suffix, write_atomic
from cobeam_base.formats import described, notebook_table, spreadsheet_text
from cobeam_base.options import spelt, takes
from cobeam_base.values import listed
from cobeam_maths.methods.registry import METHODS, Entry
from protocol.runtime.effects import Notice, Show
from protocol.runtime.system import has_processes
from protocol.settings import OPTIONS, Settings, applicable, entry_or_blank, ignored_option
from scenarios.opening import ScenarioLike, as_scenario, example
from scenarios.outputs import check_output
from scenarios.scenario import Scenario

DEFAULT_ALGORITHMS = tuple(name for name, entry in METHODS.items() if entry.compared)
MOST_WORK = 10_000  # in links of 16 antennas; a hundred rounds on so many take about a minute
MESSAGE_WORK = 10  # of a message between processes, in the same unit
SUFFIXES = (".json", ".csv")


@dataclass(frozen=True)
class _Entry:
    """What an entry of a saved comparison holds, beside the result of a scheme that ran."""

    algorithm: str
    skipped: str | None = None
    measured: Measured | None = None


# An entry has the format of a result. Before format 3, a skipped one had a result's fields as null.
_ENTRY = records.Kind("result", _Entry, RESULT.key, RESULT.remedy, (dict, dict))


@described
@dataclass
class Comparison:
    """The results of the schemes that ran, and why each of the others did not.

    In the table, `overhead_share` is the part of `bytes` that is not values, and `site_bytes` what
    the average station sends and receives. `break_even_round` is when `sca` has sent as many values
    as `central`, and `paper_values` is the paper's formula. `crowded` marks a time that is
    overstated for lack of cores. `promise_kept` is None where the samples are too few to tell. The
    JSON is a list of results, each with its `row`; a scheme that did not run has the reason as
    `skipped`.
    """

    results: list[Result] = field(default_factory=list)
    """One for each scheme that ran, in the order in which they did."""
    skipped: dict[str, str] = field(default_factory=dict)
    """By the name of each other scheme: why it has no result."""
    measured: list[Measured] = field(default_factory=list)
    """What each result delivered on channel samples, if any were given."""

    @property
    def labels(self) -> list[str]:
        """A distinct name for each result."""
        return decision.labels(self.results)

    @property
    def schemes(self) -> dict[str, Result]:
        """The results, by their labels."""
        return dict(zip(self.labels, self.results, strict=True))

    def __repr__(self) -> str:
        skipped = f"; {len(self.skipped)} skipped" if self.skipped else ""
        return f"<Comparison of {listed(self.labels, 8) or 'nothing'}{skipped}>"

    def _repr_html_(self) -> str:
        found = decision_of(self)
        notes = [*found.answer(), *found.footnotes(), *found.not_run()]
        return notebook_table(self, found.table(), found.warnings(), notes)

    def rows(self) -> list[Row]:
        """The table: a row for each result, then one for each scheme that did not run."""
        return decision_of(self).all_rows

    def answer(self) -> str:
        """Which scheme to pick, why, and at what link delay that changes."""
        return "\n".join(decision_of(self).answer())

    def to_list(self) -> list[dict[str, Any]]:
        """JSON data: each result with its `row`. A scheme that did not run has `skipped`."""
        documents = [result.to_dict() for result in self.results] + [
            {RESULT.key: RESULT.format, "algorithm": name, "skipped": why}
            for name, why in self.skipped.items()
        ]
        for document, found in zip(documents, self.measured, strict=False):
            document["measured"] = records.plain(found)
        return [each | {"row": row} for each, row in zip(documents, self.rows(), strict=True)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results as `.json`, or the table as `.csv`, atomically."""
        if output_suffix(path, *SUFFIXES) == ".json":
            entries = (json.dumps(entry, allow_nan=False) for entry in self.to_list())
            write_atomic(path, "[\n" + ",\n".join(entries) + "\n]\n")
            return
        buffer = io.StringIO()
        writer = csv.writer(buffer)
        writer.writerow(COLUMNS)
        for row in self.rows():
            writer.writerow(
                spreadsheet_text(one) if isinstance(one, str) else one for one in row.values()
            )
        write_atomic(path, buffer.getvalue())


def decision_of(comparison: Comparison) -> Decision:
    return Decision(comparison.schemes, comparison.skipped, comparison.measured)


def measure(comparison: Comparison, scenario: Scenario, channels: np.ndarray | None) -> None:
    """Send each scheme's beams through the channels that `samples_for` gave, if any."""
    if channels is None:
        return
    found = []
    for result in comparison.results:
        check = verify(scenario, result, samples=channels, convention="hermitian")
        found.append(Measured.of(check))
        result.caveats.extend(one for one in check.caveats if one not in result.caveats)
    comparison.measured = found


@dataclass(frozen=True)
class CompareCall(run.LaunchCall, HostOptions, HeldOut):
    scenario: ScenarioLike | None = None
    algorithms: run.Algorithms | None = None
    _: KW_ONLY
    progress: Callable[[int, float], object] | None = None
    reading: Mapping[str, object] | None = None
    link: str | Sequence[str] = "none"  # type: ignore[assignment]
    algorithm: str = field(default="", init=False)


@takes(CompareCall)
def compare(call: CompareCall) -> Comparison:
    """Run each algorithm for real. Each gets those of the options that apply to it.

    scenario: a Scenario or its file. By default, the bundled four-cell example.
    algorithms: built-in names, "file.py:Name", or subclasses of `cobeam.Method`. By default, those
        of the main eight that cannot take minutes; "all" gives every built-in method.
    progress: called with the round and the utility after each round of each algorithm.
    reading: the options with which `cobeam.verify` would read `samples`.

    With `samples`, the schemes are ranked by what they deliver on those. `link` may name several
    backhauls, as "fibre,dsl" or a list, and each scheme then runs on each.
    """
    scenario = example() if call.scenario is None else as_scenario(call.scenario)
    channels = samples_for(scenario, call.samples, call.reading or {})  # a bad file wastes no run
    comparison = Comparison()
    with connected(call) as hosts:
        run_schemes(comparison, scenario, call, run.watcher(call.progress), hosts)
    measure(comparison, scenario, channels)
    return comparison


def run_schemes(
    comparison: Comparison,
    scenario: Scenario,
    call: CompareCall,
    show: Show,
    hosts: Sequence[Host],
    trace: Path | None = None,
) -> int:
    """Add each scheme as it ends, so that an interrupt loses none. Returns how many failed.

    trace: each scheme's messages go to TRACE-running, which then becomes TRACE-SCHEME.
    """
    running = check_output(trace.with_stem(f"{trace.stem}-running"), "trace") if trace else None
    in_process = Launch.among(call.given).in_process
    algorithms = DEFAULT_ALGORITHMS if call.algorithms is None else call.algorithms
    if not in_process and not has_processes():
        show(Notice("this system cannot run stations as processes, so they run in memory"))
        in_process = True
    if call.algorithms is None:
        slow = [one for one in DEFAULT_ALGORITHMS if _is_slow(METHODS[one], scenario, in_process)]
        why = "it could take minutes on a network of this size. To run it, name it in "
        comparison.skipped |= dict.fromkeys(slow, f"{why}{spelt('algorithms')}.")
        algorithms = [name for name in DEFAULT_ALGORITHMS if name not in slow]
    algorithms = named_algorithms(algorithms)
    options = call.part(Settings) | {"start": call.start, "in_process": in_process}
    plans, links = [], _links(options.get("link"))
    for link in links:
        on_link, ignored = plan_schemes(scenario, algorithms, options | {"link": link})
        plans += [(name, f", {link}" if len(links) > 1 else "", plan) for name, plan in on_link]
    failures = 0
    for name, suffix, plan in plans:
        name += suffix
        show(Notice(f"running {name}"))
        try:
            result = run.execute(plan, show, hosts, running)
        except (InputError, RunError) as error:
            comparison.skipped[name] = str(error)
            if isinstance(error, RunError):
                failures += 1
                show(Notice(f"{name} failed: {error}"))
            if running:
                running.unlink(missing_ok=True)
        else:
            result.caveats.extend(ignored)
            comparison.results.append(result)
            if trace and running and result.trace:
                save_trace(result.trace, running)
                label = comparison.labels[-1].removesuffix(suffix) + suffix
                scheme = re.sub(r", |[\W_]", "-", label)
                running.replace(check_output(trace.with_stem(f"{trace.stem}-{scheme}"), "trace"))
    return failures


def _links(given: object) -> list[object]:
    """The backhauls to compare, from a list or from names with commas between."""
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not any(names):
        return [given]
    return list(dict.fromkeys(OPTIONS["link"].checked(name) for name in names if name))


def _is_slow(method: Entry, scenario: Scenario, in_process: bool) -> bool:
    """Whether a method that works on every link, listed or not, could take minutes."""
    links = scenario.network.most_users * scenario.stations**2
    work = links * max(max(scenario.antennas) / 16, 1)
    if method.ships_covariances and not method.has_centre:  # every station solves the whole
        work *= scenario.stations
    if method.has_rounds and not in_process:  # a round sends a real message for each link
        work = max(work, MESSAGE_WORK * links)
    return not method.sparse and work > MOST_WORK


def named_algorithms(given: run.Algorithms) -> list[run.Algorithm]:
    """From a list, one class, or names with commas between. `all` is every built-in method."""
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",") if name.strip()]
    named: list[run.Algorithm] = []
    for each in given if isinstance(given, Iterable) else [given]:
        named += METHODS if str(each).lower() == "all" else [each]
    return named


def plan_schemes(
    scenario: Scenario, algorithms: run.Algorithms, options: Mapping[str, Any]
) -> tuple[list[tuple[str, run.RunCall]], list[Caveat]]:
    """Each scheme's name and run, from the keywords that they share; and those that none takes."""
    algorithms = named_algorithms(algorithms)
    if not algorithms:
        raise InputError("there is nothing to compare. Name some algorithms, such as sca,central.")
    shared = {**options, "warm_start": options.get("start") is not None}
    used: set[str] = set()
    plans, unused = [], set(options.get("parameters") or ())
    for algorithm in dict.fromkeys(algorithms):
        name, custom = run.resolve(algorithm)
        taken = applicable(shared, name)
        used |= taken.keys()
        if custom and taken.get("parameters"):
            taken["parameters"] = parameters_taken(custom, taken["parameters"])
            unused -= taken["parameters"].keys()
        if not taken.pop("warm_start", False):
            taken.pop("start", None)
        plan = run.RunCall.of(taken | {"scenario": scenario, "algorithm": algorithm})
        # Bad input stops all, at once. A scheme that may merely not fit gets a row that says so.
        if not entry_or_blank(name).only_utility:
            Settings.of(plan.part(Settings) | {"algorithm": name})
            if scenario.network.is_complete and scenario.network.most_users == 1:
                run.prepare(scenario, algorithm, plan.start, plan.part(Settings))
        plans.append((name, plan))
    if unused:
        raise InputError(f"no method here takes the parameter {min(unused)}. Check its name.")
    ignored = [
        ignored_option(option.spelt, "none of these schemes takes it")
        for name, option in OPTIONS.items()
        if name not in used and shared.get(name) not in (None, option.default)
    ]
    return plans, ignored


def load_comparison(*paths: str | os.PathLike[str]) -> Comparison:
    """Open saved comparisons and results as one table, if they all share a scenario."""
    comparison = Comparison()
    for path in paths:
        document = exports.read_document(path)
        for place, data in enumerate(document if isinstance(document, list) else [document]):
            source = f"{path}[{place}]" if isinstance(document, list) else path
            entry = records.from_data(_ENTRY, data, source)
            if entry.skipped is not None:
                comparison.skipped[entry.algorithm] = entry.skipped
                continue
            result = from_dict(data, source)
            comparison.results.append(result)
            _check_alike(comparison.results[0], result, path)
            if found := entry.measured:
                by_user = found.delivered, found.outage, *found.slot_outage
                fits_slots = len(found.slot_outage) in (0, len(result.slots))
                if not fits_slots or {*map(len, by_user)} != {len(result.rates)}:
                    raise InputError(f"{source} is damaged in measured. {RESULT.remedy}")
                comparison.measured.append(found)
    if len(comparison.measured) < len(comparison.results):  # only like may be ranked with like
        comparison.measured = []
    if not comparison.results and not comparison.skipped:
        raise InputError(f"{paths[0]} holds no result. Make one with cobeam compare, and save it.")
    return comparison


def _check_alike(first: Result, result: Result, source: object) -> None:
    if result.scenario != first.scenario or len(result.rates) != len(first.rates):
        raise InputError(
            f"{source} and those before it are results of different scenarios, so their rates "
            "cannot be compared. Run both on one scenario file."
        )
    utilities = [one.settings.get("utility") for one in (result, first)]
    if utilities[0] != utilities[1]:
        raise InputError(
            f"{source} has the utility {utilities[0]}, and those before it {utilities[1]}. "
            f"Score one anew with cobeam evaluate, and {spelt('utility', utilities[1])}."
        )
