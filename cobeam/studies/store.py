"""A sweep's folder: `sweep.json` says what the study is, and `parts/` holds its rows.

A case is one method at one grid point, and a part is one task's rows: a case on consecutive draws.
A part's file is named by a digest of the case's labels, and by its first draw. So no name depends
on the order of the grid, or on what else it holds.
"""

import contextlib
import hashlib
import itertools
import json
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

import msgspec
import numpy as np

from cobeam.results.result import Result
from cobeam_base import records, values
from cobeam_base.caveats import Basis
from cobeam_base.errors import CobeamError, InputError, RunError
from cobeam_base.files import check_writable, locked, write_atomic
from cobeam_base.options import spelt
from cobeam_base.records import Complexes, Integers, Reals

MANIFEST = "sweep.json"
COSTS = ("values", "bytes", "wire_bytes", "hops", "seconds")
_PART_NAME = re.compile(r"(.+)-(\d+)\.msgpack")
_CLAIM = ".writer"

Label = str | int | float
Status = Literal["converged", "max-rounds", "failed"]


class Row(msgspec.Struct, omit_defaults=True):
    """One method on one draw. What was not measured is NaN, or empty, and is not stored."""

    draw: int = 0
    status: Status = "converged"
    utility: float = math.nan
    worst_rate: float = math.nan
    utility_mbps: float = math.nan
    total_power: float = math.nan
    """Of all stations together, averaged over the time, W."""
    true_outage: float = math.nan
    delivered: float = math.nan
    rounds: float = math.nan
    values: float = math.nan
    messages: float = math.nan
    bytes: float = math.nan
    wire_bytes: float = math.nan
    hops: float = math.nan
    seconds: float = math.nan
    rates: Sequence[float] = ()
    history: Sequence[float] = ()
    values_history: Sequence[float] = ()
    """How much had been spent by each entry of `history`, as for each cost below."""
    bytes_history: Sequence[float] = ()
    wire_bytes_history: Sequence[float] = ()
    hops_history: Sequence[float] = ()
    seconds_history: Sequence[float] = ()
    history_is_estimate: bool = False
    error: str = ""
    metrics: dict[str, float] = {}
    """The user's own."""
    slots: Sequence[tuple[float, Integers, Complexes, Reals, bool]] = ()
    """The fields of each `Slot`, if the study keeps its beams."""
    retry: bool = False
    """It ran out of time or ended its worker, so the next sweep runs it again."""

    @classmethod
    def failure(cls, error: BaseException | str, draw: int = 0, retry: bool = False) -> Self:
        named = isinstance(error, CobeamError | str)
        text = str(error) if named else f"{type(error).__name__}: {error}"
        return cls(draw, "failed", error=" ".join(text.split())[:1000], retry=retry)

    @classmethod
    def of(cls, result: Result) -> Self:
        """A cost that the result did not count is left out, and with no cost so are the rounds."""
        rates, history = result.rates.tolist(), result.history.tolist()
        if result.failure or not result.utility + sum(rates) < math.inf:
            return cls.failure(result.failure or "the rates are not finite")
        row = cls(
            status="converged" if result.stop == "converged" else "max-rounds",
            utility=result.utility,
            worst_rate=min(itertools.compress(rates, result.served.tolist()), default=0.0),
            total_power=sum(
                s.air_time * float(np.vdot(s.beams, s.beams).real) for s in result.slots
            ),
            rates=rates,
            history=history,
            history_is_estimate=result.history_is_estimate,
        )
        if (mbps := result.utility_mbps) is not None:
            row.utility_mbps = mbps
        clock = {"hops": result.hops, "seconds": result.seconds.coordination}
        for cost in filter(result.costs.get, COSTS):
            total = clock[cost] if cost in clock else getattr(result.traffic, cost)
            # The best of several starts is known only after the last, so they are charged at once.
            spent = result.costs[cost] if result.settings["starts"] == 1 else [total] * len(history)
            row.rounds = result.rounds
            setattr(row, cost, total)
            setattr(row, f"{cost}_history", spent)
        if row.bytes_history:
            row.messages = result.traffic.messages or 0
        return row

    @property
    def sum_rate(self) -> float:
        return math.fsum(self.rates) if self.rates else math.nan

    @property
    def rate_mean(self) -> float:
        return self.sum_rate / max(len(self.rates), 1)

    @property
    def jain(self) -> float:
        """Jain's index of the users' rates: 1 if all are equal, and 1/J if only one has any."""
        norm = math.hypot(*self.rates)
        return (self.sum_rate / norm) ** 2 / len(self.rates) if norm else math.nan

    def cell(self, column: str) -> Any:
        """One of `COLUMNS`, or a metric of the user's own."""
        return self.metrics[column] if column in self.metrics else getattr(self, column, math.nan)


COLUMNS = (*Row.__struct_fields__[:4], "sum_rate", "jain", *Row.__struct_fields__[4:-3])
SERIES = ("rates", "history", *(f"{cost}_history" for cost in COSTS))
"""The columns in which each cell is a sequence."""


class _Part(msgspec.Struct):
    rows: Annotated[list[Row], msgspec.Meta(min_length=1)]
    stamp: str = ""


class Inputs(NamedTuple):
    """Digests of all that a case's rows depend on."""

    settings: str
    data: str
    metrics: str
    code: str = ""
    parameters: str = ""


_CHANGED = Inputs(
    settings="{method} ran with other settings",
    data="its data files have changed, or the scenarios that you gave",
    metrics="its metrics differ, or their code does",
    code="the code of your method has changed, or that of a module which it imports",
    parameters="the parameters of {method} have changed, or a file that they name",
)
IMPORTED = ""
"""Stands for any method whose beams were made elsewhere, in the name of a case."""


@dataclass(frozen=True)
class Manifest:
    study: dict[str, Any]
    """The study file's content, with the defaults filled in."""
    axes: list[str]
    points: list[list[Label]]
    methods: list[str]
    imported: list[str]
    """Methods whose beams were made elsewhere. They are numbered after `methods`."""
    version: str
    """The release that began the sweep."""
    code: dict[str, str]
    """A digest of each user's method, by its class."""
    inputs: dict[str, Inputs] = field(default_factory=dict)
    """By `case_name`."""
    metrics: list[str] = field(default_factory=list)
    """The names of the user's own."""
    own_aims: list[str] = field(default_factory=list)
    """Methods that do not aim at the utility."""
    basis: Basis = "model"
    """The weakest of the grid points' first draws, before any `samples`."""
    several_users: bool = False
    """Whether a station has several, in the first draw of some grid point."""
    power_limits: list[float] = field(default_factory=list)
    """Of all stations together at each point, W. Empty if the user's data could vary them."""
    stamp: str = ""
    """What every part of this study carries. Those of a sweep begun in format 1 carry none."""
    numbered_parts: bool = False
    """Formats 1 and 2 name a part by its places in `points` and `methods`. They are only read."""

    def __post_init__(self) -> None:
        values.whole("`study.draws`", self.study["draws"], 1)
        values.real("`study.compare.target`", self.study["compare"]["target"], 0, 1)
        listed = records.convert(self.study["grid"]["algorithm"], list[str | dict[str, Any]])
        if not self.points or any(len(point) != len(self.axes) for point in self.points):
            raise ValueError("`points` must each have a value for each of `axes`")
        for axis, labels in zip(self.axes, zip(*self.points, strict=True), strict=True):
            if len({isinstance(label, str) for label in labels}) > 1:
                raise ValueError(f"`points` must be all text or all numbers along {axis}")
        if len(self.power_limits) not in (0, len(self.points)):
            raise ValueError("`power_limits` must have an entry for each of `points`")
        if not 0 < len(self.methods) == len(listed) == len(self.algorithms):
            raise ValueError("`methods` must be those of `study.grid.algorithm`")

    @property
    def algorithms(self) -> dict[str, str]:
        """Each method's algorithm or class, by its name in the study."""
        listed = self.study["grid"]["algorithm"]
        found = (one["algorithm"] if isinstance(one, dict) else one for one in listed)
        return dict(zip(self.methods, found, strict=True))


def digest(data: object) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]


def file_digest(path: Path) -> str:
    """Empty unless there is such a file."""
    if not os.path.isfile(path):
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def loose_digest(data: object) -> str:
    """Of JSON data, in which 5, 5.0 and "5" are alike."""
    numbers_as_text = partial(json.loads, parse_int=str, parse_float=lambda x: x.removesuffix(".0"))
    return digest(numbers_as_text(json.dumps(data)))


def case_name(axes: Sequence[str], labels: Sequence[Label], method: str) -> str:
    """How the names of its parts begin."""
    return loose_digest([dict(zip(axes, labels, strict=True)), method])


def _rows_from_columns(part: records.Data) -> records.Data:
    """Formats 1 and 2 hold an array for each column, and a series end to end with its lengths."""
    columns = {name: part[name] for name in COLUMNS if name in part} | {"error": part["errors"]}
    columns["status"] = [get_args(Status)[number] for number in part["status"]]
    for name in columns.keys() & SERIES:
        ends = [0, *itertools.accumulate(part[f"{name}_lengths"])]
        if ends[-1] != len(part[name]):
            raise ValueError(f"`{name}` has the wrong length")
        columns[name] = [part[name][begin:end] for begin, end in itertools.pairwise(ends)]
    cells = zip(*columns.values(), strict=True)
    return part | {"rows": [dict(zip(columns, row, strict=True)) for row in cells]}


def _array_as_list(_code: int, packed: memoryview) -> list[float]:
    """An array of formats 1 and 2."""
    dtype, _shape, content = msgspec.msgpack.decode(packed)
    return np.frombuffer(content, dtype).tolist()


# Format 2 only added fields to format 1, so that step is a copy.
_SWEEP = records.Kind(
    "sweep",
    Manifest,
    "format",
    "Run the sweep again, into a new folder.",
    (dict, lambda manifest: manifest | {"numbered_parts": True}),
)
_PART = records.Kind(
    "sweep", _Part, "format", "Run the sweep again to mend it.", (dict, _rows_from_columns)
)


class Store:
    """A folder to read, which a sweep may still be writing."""

    def __init__(self, folder: Path, manifest: Manifest):
        self.folder, self.manifest = folder, manifest
        self._firsts: dict[str, set[int]] = defaultdict(set)  # of each case's parts
        for path in self.folder.glob("parts/*.msgpack"):
            if found := _PART_NAME.fullmatch(path.name):
                self._firsts[found[1]].add(int(found[2]))

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> Self:
        path = Path(folder) if Path(folder).name == MANIFEST else Path(folder, MANIFEST)
        if not path.is_file():
            raise InputError(f"{folder} holds no sweep. Make one with: cobeam sweep STUDY.toml")
        return cls(path.parent, records.load(_SWEEP, path))

    @property
    def methods(self) -> list[str]:
        return [*self.manifest.methods, *self.manifest.imported]

    def rows(self, method: str, point: int | None = None) -> Iterator[Row]:
        """A method's rows at one grid point, or else at each in turn."""
        for one in range(len(self.manifest.points)) if point is None else [point]:
            case = self._case(one, method)
            for first in sorted(self._firsts[case]):
                yield from self._read(case, first)

    def outdated_by(self, new: Manifest) -> list[Path]:
        """The parts that the study of `new` would not give. They may hold only failures."""
        old, parts = self.manifest, []
        if new.study["draws"] < old.study["draws"] and self._firsts:
            raise self._differs(f"it has draws = {old.study['draws']}, which may only rise")
        for (point, labels), method in itertools.product(enumerate(old.points), self.methods):
            name = case_name(old.axes, labels, IMPORTED if method in old.imported else method)
            before, now = old.inputs.get(name), new.inputs.get(name)
            if before == now and not (method in old.imported and method in new.methods):
                continue
            if any(row.status != "failed" for row in self.rows(method, point)):
                at = "".join(f", at {a} = {x}" for a, x in zip(old.axes, labels, strict=True))
                pairs = zip(before or (), now or (), _CHANGED, strict=False)
                reasons = [why.format(method=method) for a, b, why in pairs if a != b]
                raise self._differs((*reasons, f"it also has the rows of {method}{at}")[0])
            case = self._case(point, method)
            parts += [self._path(case, first) for first in self._firsts[case]]
        return parts

    def _differs(self, why: str) -> InputError:
        return InputError(
            f"{self.folder} holds a different study: {why}. You may only add methods, grid values "
            f"and draws. Give {spelt('out')} a new folder, or delete that one."
        )

    def _case(self, point: int, method: str) -> str:
        if self.manifest.numbered_parts:
            return f"{point}-{self.methods.index(method)}"
        return case_name(self.manifest.axes, self.manifest.points[point], method)

    def _path(self, case: str, first: int) -> Path:
        return self.folder / "parts" / f"{case}-{first}.msgpack"

    def _read(self, case: str, first: int) -> list[Row]:
        path = self._path(case, first)
        try:
            data = msgspec.msgpack.decode(path.read_bytes(), ext_hook=_array_as_list)
            data = {"format": 2} | data  # the parts of formats 1 and 2 carry no number
        except (OSError, TypeError, ValueError, msgspec.DecodeError) as error:
            raise InputError(f"{path} is damaged: {error}. {_PART.remedy}") from None
        part = records.from_data(_PART, data, path)
        if part.stamp != self.manifest.stamp or part.rows[0].draw != first:
            raise InputError(f"{path} is of another study. {_PART.remedy}")
        return part.rows


class Writer(Store):
    """The folder of a running sweep.

    Its lock keeps a second sweep out, but not if the folder is deleted and made again. So it also
    leaves a claim there, and looks for that before each write.
    """

    def __init__(self, folder: Path, manifest: Manifest):
        super().__init__(folder, manifest)
        self._claim = os.urandom(8).hex().encode()
        write_atomic(folder / _CLAIM, self._claim)

    def check_claim(self) -> None:
        with contextlib.suppress(OSError):
            if (self.folder / _CLAIM).read_bytes() == self._claim:
                return
        raise RunError(f"{self.folder} was deleted or replaced while this sweep ran. Run it again.")

    def save_manifest(self, manifest: Manifest) -> None:
        self.check_claim()
        self.manifest = manifest
        records.save(_SWEEP, manifest, self.folder / MANIFEST)

    def save(self, point: int, method: str, rows: Sequence[Row]) -> None:
        self.check_claim()
        case, first = self._case(point, method), rows[0].draw
        part = records.to_data(_PART, _Part(list(rows), self.manifest.stamp))
        write_atomic(self._path(case, first), msgspec.msgpack.encode(part))
        self._firsts[case].add(first)

    def missing_draws(self, point: int, method: str) -> list[range]:
        """In order. A part that is damaged, is to be retried or would count twice is deleted."""
        case, draws = self._case(point, method), self.manifest.study["draws"]
        gaps, reached = [], 0
        for first in sorted(self._firsts[case]):
            try:
                rows = self._read(case, first)
            except InputError:  # a power cut can leave one empty
                rows = []
            if reached <= first < first + len(rows) <= draws and not any(one.retry for one in rows):
                gaps.append(range(reached, first))
                reached = first + len(rows)
            else:
                self._path(case, first).unlink(missing_ok=True)
                self._firsts[case].remove(first)
        return [gap for gap in (*gaps, range(reached, draws)) if gap]


@contextlib.contextmanager
def writing(folder: Path, manifest: Manifest) -> Iterator[Writer]:
    """Start a folder, or take up one whose rows this study would give. Keep other sweeps out."""
    path, remedy = check_writable(folder / MANIFEST), f"Give {spelt('out')} a new folder"
    if not path.exists() and any(not entry.name.startswith(".") for entry in folder.glob("*")):
        raise InputError(f"{folder} is not empty, and holds no sweep. {remedy}.")
    with locked(folder, f"another sweep is running in {folder}. {remedy}, or wait."):
        new = replace(manifest, stamp=digest(records.plain(manifest)))
        old = records.load(_SWEEP, path) if path.exists() else new
        if old.numbered_parts:
            raise InputError(
                f"{folder} was begun by cobeam {old.version}, whose runs were counted and stopped "
                f"otherwise. It still opens, but cannot be continued. {remedy}."
            )
        for part in Store(folder, old).outdated_by(new):
            part.unlink()
        store = Writer(folder, old)
        new = replace(new, imported=old.imported, version=old.version, stamp=old.stamp)
        store.save_manifest(new)
        yield store
        store.check_claim()
        (folder / _CLAIM).unlink()
