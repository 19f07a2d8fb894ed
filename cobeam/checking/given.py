"""Beams that a user hands in, to score or to start from, as slots that the scenario can send.

They come as a bare array, a result or its slots, a file of any of those, or stations' beam.json.
"""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.results.beam_file import BEAM, BeamFile
from cobeam.results.exports import read_document
from cobeam.results.result import Result, check_slots, from_dict
from cobeam_base import records, values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.reading import naming
from cobeam_maths.antennas import antenna_load
from cobeam_maths.slots import NOBODY, POWER_SLACK, Slot, Transmission, assemble_slots, equal_slots
from protocol.messages import FINISHED
from scenarios.importing.beams import BEAM_COLUMNS, read_array, read_beams
from scenarios.readers import files
from scenarios.readers.tables import Table
from scenarios.scenario import Scenario

_BEAM_FILES = ("beam.json", "*/beam.json", "*/*/beam.json", "*/*/*/beam.json")
_SLOT_COLUMNS = {"slot": "slot", "share": "share", "user": "user", "inturn": "in_turn"}


def slots(
    scenario: Scenario, given: object, caveats: list[Caveat], whole: bool = True
) -> list[Slot]:
    """The slots of whatever was given. What looks wrong in it is added to `caveats`.

    Unless `whole` is asked for, a station that left no beam.json has beams of NaN, and a beam
    that overloads an antenna is scaled down: both will do for a start.
    """
    parts: Sequence[Any] = given if isinstance(given, list | tuple) and given else [given]
    absent: list[int] = []
    if all(isinstance(part, str | os.PathLike) for part in parts):
        paths = [path for name in parts for path in _files_in(Path(name))]
        found, absent = _read_files(paths, scenario, caveats)
    elif all(isinstance(part, Slot) for part in parts):
        found = list(parts)
    else:
        found = given.slots if isinstance(given, Result) else of_array(scenario, given)
    if absent and whole:
        raise InputError(
            f"there is no beam.json of station {values.listed(absent)}. Give every station's "
            "file, or a folder that holds them all."
        )
    if absent:
        text = f"no beam.json was given for station {values.listed(absent)}: those begin from MRT."
        caveats.append(Caveat("beam-file-missing", text, tuple(absent)))
    try:
        check_slots(found, scenario.serving, (scenario.stations, scenario.link_Q.shape[-1]))
    except ValueError as error:
        raise InputError(f"the beams do not fit this scenario: {error}.") from None
    time = max(1.0, sum(slot.share for slot in found))
    return [
        slot._replace(
            share=slot.share / time,
            users=slot.users.astype(int),
            beams=_sendable_beams(scenario, slot, absent, whole),
        )
        for slot in found
    ]


def array_shape(scenario: Scenario) -> tuple[int, int]:
    """A bare array has a row for each station, or for each user where a station has several."""
    rows = scenario.stations if scenario.network.most_users == 1 else scenario.users
    return rows, scenario.link_Q.shape[-1]


def of_array(scenario: Scenario, given: object, in_turn: bool = False) -> list[Slot]:
    """Bare beams, sent in equal slots."""
    try:
        beams = np.array(given, complex)
    except (TypeError, ValueError):
        raise InputError("beams must be an array of numbers, a result or a file's name.") from None
    one_each = scenario.network.most_users == 1
    if beams.shape != array_shape(scenario):
        raise InputError(
            f"the beams have shape {beams.shape}, but this scenario needs "
            f"{array_shape(scenario)}: a row for each {'station' if one_each else 'user'}."
        )
    if one_each:
        users = scenario.network.users_in_slot(0)
        return [Slot(1.0, users, beams, np.zeros(len(beams)), in_turn)]
    return equal_slots(scenario.network, beams, in_turn)


def _sendable_beams(
    scenario: Scenario, slot: Slot, absent: Sequence[int], whole: bool
) -> np.ndarray:
    """Refuse what the stations cannot send, and scale back excess power that is only rounding."""
    known = slot.beams.copy()
    known[list(absent)] = 0
    if (missing := ~np.isfinite(known).all(axis=1)).any():
        raise InputError(f"the beam of station {missing.argmax()} is missing or not finite.")
    beyond = np.arange(known.shape[1]) >= scenario.antennas[:, None]
    if (wide := (beyond & (known != 0)).any(axis=1)).any():
        k = wide.argmax()
        raise InputError(
            f"station {k} has {scenario.antennas[k]} antennas, so its beam must end in zeros."
        )
    with np.errstate(over="ignore"):
        excess = slot.power / scenario.power
    if (loud := excess > 1 + POWER_SLACK).any():
        k = loud.argmax()
        raise InputError(
            f"the beam of station {k} uses {excess[k] * scenario.power[k]:.6g} W, over its limit "
            f"of {scenario.power[k]:.6g} W. Scale it down; beams are in sqrt(W)."
        )
    limits = scenario.antenna_limits * scenario.power
    excess = np.fmax(excess, antenna_load(known, limits))
    if whole and (loud := excess > 1 + POWER_SLACK).any():
        k = loud.argmax()
        raise InputError(
            f"the beam of station {k} puts {excess[k] * limits[k]:.6g} W on one antenna, and under "
            f"per_antenna the limit is {limits[k]:.6g} W. Scale it down; beams are in sqrt(W)."
        )
    return slot.beams / np.sqrt(np.where(excess > 1 + 1e-12, excess, 1.0))[:, None]


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if found := sorted(file for pattern in _BEAM_FILES for file in path.glob(pattern)):
        return found
    raise InputError(f"the folder {path} holds no station's beam.json. Copy those into it.")


def _read_files(
    paths: Sequence[Path], scenario: Scenario, caveats: list[Caveat]
) -> tuple[list[Slot], list[int]]:
    """The slots in one file of any kind, or in several beam.json; and the stations with none."""
    if len(paths) == 1 and paths[0].suffix.lower() != ".json":
        is_table = paths[0].suffix.lower() in files.TABLE_SUFFIXES
        with naming(paths[0]), files.keeping_open():
            if is_table:
                return _read_table(paths[0], scenario, caveats), []
            return _read_arrays(paths[0], scenario), []
    stations = {}
    for path in paths:
        document = read_document(path)
        if isinstance(document, dict) and BEAM.key in document:
            stations[path] = records.from_data(BEAM, document, path)
        elif len(paths) == 1:
            return from_dict(document, path).slots, []
        else:
            raise InputError(f"{path} is not a station's beam.json. Give any other file alone.")
    stops = {file.stop for file in stations.values() if file.stop}  # format 1 has none
    if early := sorted(stops - set(FINISHED)):
        text = f"these beams are from a run that was cut short ({values.listed(early)})."
        caveats.append(Caveat("cut-short", text))
    return _join_stations(stations, scenario)


def _read_table(path: Path, scenario: Scenario, caveats: list[Caveat]) -> list[Slot]:
    """A schedule has a row for each slot, station and antenna. Any other table has bare beams."""
    table = Table(path)
    header = table.header(BEAM_COLUMNS | _SLOT_COLUMNS, least=2)
    if header is None or "slot" not in header.headings:
        return of_array(scenario, read_beams(path, *array_shape(scenario), caveats))
    if missing := {"station", "antenna", "re", "im", "share", "user"} - header.headings.keys():
        raise InputError(
            f"a table of slots also needs the column {values.listed(sorted(missing))}."
        )
    columns = {name: column.real for name, column in table.columns(header).items()}
    numbers, slot = np.unique(columns["slot"], return_inverse=True)
    shape = (len(numbers), scenario.stations, scenario.link_Q.shape[-1])
    places = np.stack([slot, columns["station"], columns["antenna"]])
    order = np.lexsort(places[::-1])
    if (
        len(order) != math.prod(shape)
        or (places[:, order] != np.indices(shape).reshape(3, -1)).any()
    ):
        raise InputError(
            f"each slot needs a row for each of {shape[1]} stations and {shape[2]} antennas, "
            "counted from 0. Give the run's scenario."
        )
    grid = {name: column[order].reshape(shape) for name, column in columns.items()}
    in_turn = grid.get("in_turn", np.zeros(shape))
    beams = grid["re"] + 1j * grid["im"]
    return _slots_of(grid["share"][:, 0, 0], grid["user"][..., 0], beams, in_turn[:, 0, 0])


def _read_arrays(path: Path, scenario: Scenario) -> list[Slot]:
    """Results of formats 1 and 2 marked TDMA by `time_share`, and gave a schedule `beams` too."""
    found = files.open_file(path)
    if "slot_beams" not in found:
        in_turn = "time_share" in found and bool(read_array(path, "time_share").min() < 1)
        return of_array(scenario, read_beams(path, *array_shape(scenario)), in_turn)
    shares, users, beams = (read_array(path, f"slot_{n}") for n in ("shares", "users", "beams"))
    turns = read_array(path, "slot_in_turn") if "slot_in_turn" in found else np.zeros(shares.size)
    size = (shares.size, scenario.stations)
    if beams.shape[:2] != size or users.size != math.prod(size) or turns.size != shares.size:
        raise InputError(
            f"for {size[0]} slots of {size[1]} stations, slot_users must be slot × station, and "
            "slot_beams slot × station × antenna."
        )
    beams = beams.reshape(*size, -1).astype(complex)
    if "beams" in found:
        largest = read_array(path, "beams")
        fits = largest.size == beams[0].size
        if not (fits and (beams == largest.reshape(beams[0].shape)).all(axis=2).any(axis=0).all()):
            raise InputError(
                "beams is not that of any slot in slot_beams, so one of them was changed. "
                "Save only the one that you mean."
            )
    return _slots_of(shares.real.ravel(), users.real.reshape(size), beams, turns.ravel())


def _slots_of(
    shares: np.ndarray, users: np.ndarray, beams: np.ndarray, in_turn: np.ndarray
) -> list[Slot]:
    """Unrated slots, from arrays whose first axis is the slot."""
    return [
        Slot(float(shares[s]), users[s], beams[s], np.zeros(users.shape[1]), bool(in_turn[s]))
        for s in range(len(shares))
    ]


def _join_stations(
    stations: dict[Path, BeamFile], scenario: Scenario
) -> tuple[list[Slot], list[int]]:
    """The slots that the stations' files make up, and the stations that have no file."""
    sent: dict[int, list[Transmission]] = {}
    first_path, first = next(iter(stations.items()))
    for path, file in stations.items():
        station = values.whole(f"{path}: station", file.station, 0, scenario.stations - 1)
        antennas = scenario.antennas[station]
        if station in sent:
            raise InputError(f"{path} is a second file of station {station}. Give one each.")
        if any(slot.beam.shape != (antennas,) for slot in file.slots):
            raise InputError(
                f"{path} does not hold a beam of the {antennas} antennas that station {station} "
                "has. Give the deployment's scenario."
            )
        if _origin(file) != _origin(first):
            raise InputError(f"{path} and {first_path} are from different runs or epochs. Use one.")
        sent[station] = file.transmissions
    absent = [k for k in range(scenario.stations) if k not in sent]
    for k in absent:
        unknown, users = np.full(scenario.antennas[k], np.nan), scenario.network.users_of(k)
        sent[k] = [
            part._replace(user=users[s % len(users)] if len(users) else NOBODY, beam=unknown)
            for s, part in enumerate(first.transmissions)
        ]
    return assemble_slots([sent[k] for k in sorted(sent)], scenario.link_Q.shape[-1]), absent


def _origin(file: BeamFile) -> tuple[object, ...]:
    """What every station's file of one run or epoch has alike."""
    return file.run, file.epoch, [(slot.share, slot.in_turn) for slot in file.slots]
