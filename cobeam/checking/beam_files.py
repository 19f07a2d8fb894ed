"""Beams from files: bare arrays, saved results and their exports, and stations' beam.json."""

import contextlib
import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from cobeam.checking.bare_beams import array_shape, of_array
from cobeam.results import exports
from cobeam.results.beam_file import BEAM, BeamFile
from cobeam.results.result import Result, from_dict
from cobeam_base import records
from cobeam_base.errors import InputError
from cobeam_base.reading import naming
from cobeam_base.values import listed, whole
from cobeam_maths.slots import NOBODY, Slot, Transmission, assembled
from protocol.messages import FINISHED
from scenarios.importing.beams import read_array, read_beams
from scenarios.readers import files
from scenarios.scenario import Scenario

_BEAM_FILES = ("beam.json", "*/beam.json", "*/*/beam.json", "*/*/*/beam.json")


def read(
    names: Sequence[str | os.PathLike[str]], scenario: Scenario, complete: bool, warnings: list[str]
) -> Result | list[Slot] | np.ndarray:
    """One file of any kind, or several beam.json, or a folder that holds those."""
    paths = [path for name in names for path in _within(Path(name))]
    if len(paths) == 1 and paths[0].suffix.lower() != ".json":
        with files.keeping_open():
            return _arrays(paths[0], scenario, warnings)
    documents = {path: exports.read_document(path) for path in paths}
    for path, document in documents.items():
        if not (isinstance(document, dict) and BEAM.key in document):
            if len(paths) == 1:
                return from_dict(document, str(path))
            raise InputError(f"{path} is not a station's beam.json. Give any other file alone.")
    stored = {path: records.from_data(BEAM, data, path) for path, data in documents.items()}
    return _of_stations(stored, scenario, complete, warnings)


def _within(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if found := sorted(file for pattern in _BEAM_FILES for file in path.glob(pattern)):
        return found
    raise InputError(f"the folder {path} holds no station's beam.json. Copy those into it.")


@contextlib.contextmanager
def _sound(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, csv.Error) as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {fault}. Save it again.") from None


def _arrays(path: Path, scenario: Scenario, warnings: list[str]) -> list[Slot] | np.ndarray:
    if path.suffix.lower() in files.TABLE_SUFFIXES:
        return _csv_slots(path, scenario) or read_beams(path, *array_shape(scenario), warnings)
    with naming(path):
        found = files.open_file(path)
    if "slot_beams" in found:
        with _sound(path):
            return _array_slots(path, "beams" in found, "slot_in_turn" in found)
    beams = read_beams(path, *array_shape(scenario))
    in_turn = "time_share" in found and bool(read_array(path, "time_share").min() < 1)
    return of_array(scenario, beams, in_turn)  # results of formats 1 and 2 marked TDMA so


def _array_slots(path: Path, has_beams: bool, has_turns: bool) -> list[Slot]:
    shares = read_array(path, "slot_shares").astype(float).ravel()
    users = read_array(path, "slot_users").astype(float).reshape(len(shares), -1)
    beams = read_array(path, "slot_beams").astype(complex)
    if beams.shape[:2] != users.shape:
        raise ValueError("slot_beams must be slot × station × antenna")
    turns = read_array(path, "slot_in_turn").ravel() if has_turns else np.zeros(len(shares))
    slots = [
        Slot(share, served, sent, np.zeros(len(served)), bool(in_turn))
        for share, served, sent, in_turn in zip(
            shares.tolist(), users, beams.reshape(*users.shape, -1), turns, strict=True
        )
    ]
    if has_beams and not _is_among(read_array(path, "beams"), slots):
        raise InputError(
            f"{path}: beams is not that of any slot in slot_beams, so one of them was changed. "
            "Save only the one that you mean."
        )
    return slots


def _is_among(beams: np.ndarray, slots: Sequence[Slot]) -> bool:
    """Whether each station sends its row of `beams` in some slot."""
    sent = np.array([slot.beams for slot in slots])
    return beams.size == sent[0].size and bool(
        (sent == beams.reshape(sent.shape[1:])).all(axis=2).any(axis=0).all()
    )


def _csv_slots(path: Path, scenario: Scenario) -> list[Slot]:
    """The slots of a table that a result with a schedule was saved as, or none for any other."""
    with contextlib.suppress(OSError), path.open(encoding="utf-8-sig", errors="replace") as file:
        if not file.readline(1000).strip().endswith(",".join(exports.SLOT_COLUMNS)):
            return []
        file.seek(0)
        slots: dict[str, Slot] = {}
        stations, size = scenario.stations, scenario.link_Q.shape[-1]
        with _sound(path):
            for row in csv.DictReader(file):
                if row["slot"] not in slots:
                    users, beams = np.full(stations, NOBODY), np.full((stations, size), np.nan + 0j)
                    in_turn = bool(float(row["in_turn"]))
                    slots[row["slot"]] = Slot(
                        float(row["share"]), users, beams, users * 0.0, in_turn
                    )
                slot = slots[row["slot"]]
                k = whole(f"{path}: station", float(row["station"]), 0, stations - 1)
                antenna = whole(f"{path}: antenna", float(row["antenna"]), 0, size - 1)
                slot.users[k] = whole(f"{path}: user", float(row["user"]), NOBODY)
                slot.beams[k, antenna] = complex(float(row["re"]), float(row["im"]))
        if not all(np.isfinite(slot.beams).all() for slot in slots.values()):
            raise InputError(f"{path} lacks some stations' beams. Give the run's scenario.")
        return list(slots.values())
    return []


def _of_stations(
    stored: dict[Path, BeamFile], scenario: Scenario, complete: bool, warnings: list[str]
) -> list[Slot]:
    sent: dict[int, list[Transmission]] = {}
    first_path, first = next(iter(stored.items()))
    model = [part._replace(rate=0.0) for part in first.transmissions]
    for path, file in stored.items():
        station = whole(f"{path}: station", file.station, 0, scenario.stations - 1)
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
        sent[station] = [part._replace(rate=0.0) for part in file.transmissions]
    stops = {file.stop for file in stored.values() if file.stop}  # format 1 has none
    if ended := stops - set(FINISHED):
        warnings.append(f"these beams are from a run that was cut short ({listed(sorted(ended))}).")
    missing = [k for k in range(scenario.stations) if k not in sent]
    if missing and complete:
        raise InputError(
            f"there is no beam.json of station {listed(missing)}. Give every station's file, or "
            "a folder that holds them all."
        )
    if missing:
        warnings.append(
            f"no beam.json was given for station {listed(missing)}: those begin from MRT."
        )
    for k in missing:
        unknown, users = np.full(scenario.antennas[k], np.nan), scenario.network.users_of(k)
        sent[k] = [
            part._replace(user=users[s % len(users)] if len(users) else NOBODY, beam=unknown)
            for s, part in enumerate(model)
        ]
    return assembled([sent[k] for k in range(scenario.stations)], scenario.link_Q.shape[-1])


def _origin(file: BeamFile) -> tuple[object, ...]:
    """What every station's file of one run or epoch has alike."""
    return file.run, file.epoch, [(slot.share, slot.in_turn) for slot in file.slots]
