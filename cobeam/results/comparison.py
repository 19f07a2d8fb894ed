"""Several schemes on one scenario: running them, and saving and opening the set."""

import inspect
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from beamforming.methods.registry import METHODS
from cobeam.checking.scoring import checked_scenario
from cobeam.results import comparison_rows
from cobeam.results import result as results_file
from cobeam.results.result import FORMAT, Result
from cobeam.results.tracing import csv_text
from cobeam.running import run
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import write_atomic
from protocol.runtime.effects import Notice, Progress
from protocol.settings import OPTIONS, applicable
from scenarios.example import example
from scenarios.scenario import Scenario

DEFAULT_ALGORITHMS = tuple(name for name, entry in METHODS.items() if entry.compared)
_FIXED_FIELDS = ("stop", "rounds", "utility", "history", "rates", "beams", "traffic", "seconds")


@dataclass
class Comparison:
    """The results of the schemes that ran, and why each of the others did not."""

    results: list[Result] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        """A distinct name for each result."""
        return comparison_rows.labels(self.results)

    def rows(self) -> list[dict[str, Any]]:
        """The table: a row for each result, then one for each scheme that did not run."""
        return comparison_rows.rows(self.results, self.skipped)

    def to_list(self) -> list[dict[str, Any]]:
        """JSON data: each result with its `row`. A scheme that did not run has `skipped`."""
        blank = {"format": FORMAT, **dict.fromkeys(_FIXED_FIELDS)}
        documents = [result.to_dict() for result in self.results] + [
            blank | {"algorithm": name, "skipped": why} for name, why in self.skipped.items()
        ]
        return [each | {"row": row} for each, row in zip(documents, self.rows(), strict=True)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results as `.json`, or the table as `.csv`, atomically."""
        if format_of(path) == ".json":
            entries = (json.dumps(entry, allow_nan=False) for entry in self.to_list())
            write_atomic(path, "[\n" + ",\n".join(entries) + "\n]\n")
            return
        write_atomic(path, csv_text(comparison_rows.COLUMNS, self.rows()))


def format_of(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".json", ".csv"):
        raise InputError(f"cannot tell the format of {path}. End its name in .json or .csv.")
    return suffix


def compare(
    scenario: Scenario | None = None,
    algorithms: Sequence[run.Algorithm] | run.Algorithm = DEFAULT_ALGORITHMS,
    *,
    start: Any = None,
    in_process: bool = False,
    progress: Callable[[int, float], None] | None = None,
    **options: Any,
) -> Comparison:
    """Run each algorithm for real. Each gets those options of `cobeam.run` that apply to it.

    progress: called with the round and the utility after each round of each algorithm.
    """
    comparison = Comparison()
    fill(comparison, scenario, algorithms, start, in_process, options, run.watcher(progress))
    return comparison


def fill(
    comparison: Comparison,
    scenario: Scenario | None,
    algorithms: Sequence[run.Algorithm] | run.Algorithm,
    start: Any,
    in_process: bool,
    options: Mapping[str, Any],
    show: Callable[[Progress | Notice], None],
) -> int:
    """Add each scheme as it ends, so that an interrupt loses none. Returns how many failed."""
    scenario = example() if scenario is None else checked_scenario(scenario)
    if isinstance(algorithms, str):
        algorithms = [name.strip() for name in algorithms.split(",") if name.strip()]
    elif isinstance(algorithms, type):
        algorithms = [algorithms]
    if not algorithms:
        raise InputError("there is nothing to compare. Name some algorithms, such as sca,central.")
    shared = {**options, "warm_start": start is not None}
    used: set[str] = set()
    plans, unused = [], set(options.get("parameters") or ())
    for algorithm in dict.fromkeys(algorithms):
        name, custom = run.resolve(algorithm)
        taken = applicable(shared, name)
        used |= taken.keys()
        if custom and taken.get("parameters"):
            taken["parameters"] = _taken_by(custom, taken["parameters"])
            unused -= taken["parameters"].keys()
        own_start = start if taken.pop("warm_start", False) else None
        run.prepare(scenario, algorithm, own_start, taken)  # bad input stops all, at once
        plans.append((name, algorithm, own_start, taken))
    if unused:
        raise InputError(f"no method here takes the parameter {min(unused)}. Check its name.")
    ignored = [
        f"{option.flag} was ignored: none of these schemes takes it."
        for name, option in OPTIONS.items()
        if name not in used and shared.get(name) not in (None, option.default)
    ]
    failures = 0
    for name, algorithm, own_start, taken in plans:
        show(Notice(f"running {name}"))
        try:
            result = run.execute(scenario, algorithm, own_start, in_process, taken, show)
        except (InputError, RunError) as error:
            comparison.skipped[name] = str(error)
            failures += isinstance(error, RunError)
        else:
            result.warnings.extend(ignored)
            comparison.results.append(result)
    return failures


def _taken_by(method: type, parameters: Mapping[str, Any]) -> dict[str, Any]:
    accepted = inspect.signature(method).parameters
    takes_any = any(one.kind is one.VAR_KEYWORD for one in accepted.values())
    return {name: value for name, value in parameters.items() if takes_any or name in accepted}


def load_comparison(*paths: str | os.PathLike[str]) -> Comparison:
    """Open saved comparisons and results as one table, if they all share a scenario."""
    comparison = Comparison()
    for path in paths:
        document = results_file.read_document(path)
        for entry in document if isinstance(document, list) else [document]:
            if isinstance(entry, dict) and "skipped" in entry:
                comparison.skipped[str(entry.get("algorithm"))] = str(entry["skipped"])
            else:
                comparison.results.append(results_file.from_dict(entry, str(path)))
                _check_alike(comparison.results[0], comparison.results[-1], path)
    if not comparison.results and not comparison.skipped:
        raise InputError(f"{paths[0]} holds no result. Make one with: cobeam compare --out FILE")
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
            "Score one anew with: cobeam evaluate SCENARIO RESULT --utility NAME"
        )
