"""Giving new rows to the stations of a continuous deployment."""

import contextlib
import os
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cobeam.deploy.role import (
    ROLE_FILE,
    ROW_FILE,
    STATE_FOLDER,
    STATIONS_FOLDER,
    Role,
    check_row,
    read_role,
)
from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.files import write_atomic
from cobeam_base.reading import read_toml
from protocol.runtime.system import interrupts
from scenarios import covariance
from scenarios.opening import load
from scenarios.rows import StationRow, checked_row, read_row
from scenarios.scenario import Scenario
from scenarios.spec import moving_scenario

Source = Scenario | StationRow | ArrayLike | os.PathLike[str]


def feed(folder: str | os.PathLike[str], source: Source) -> list[int]:
    """Give new covariances to stations of a continuous deployment, which begins an epoch.

    folder: a station's folder, or one that holds several: a host's, or Compose's.
    source: a Scenario or its file, of which each station gets its own row; a station's row file;
    or, for one station's folder, its covariances as an array (links, Nt, Nt).

    Returns the stations that were fed. Raises InputError, and feeds none, if a row does not fit.
    """
    return _feed(_stations(Path(folder)), source)


def follow(folder: Path, source: Path, period_ms: float, say: Callable[[str], None]) -> None:
    """Feed the channels of a generator's moving users as time passes, until a signal."""
    period_s = values.real("--period-ms", period_ms, 1, 1e9) / 1e3
    if source.suffix.lower() != ".toml":
        raise InputError(f"--period-ms needs a .toml file with speed_kmh, and not {source}.")
    stations, began = _stations(folder), time.monotonic()
    scenario_at = moving_scenario(read_toml(source), source.parent, ())
    say(f"feeding {len(stations)} stations every {period_ms:g} ms")
    with interrupts() as signals:
        due = began
        while not signals:
            if time.monotonic() >= due:
                due = time.monotonic() + period_s
                _feed(stations, scenario_at(time.monotonic() - began))
            time.sleep(min(max(due - time.monotonic(), 0.0), 0.1))


def _stations(folder: Path) -> dict[Path, Role]:
    places = [folder, *folder.glob("station-*"), *folder.glob(f"{STATIONS_FOLDER}/station-*")]
    roles = {place: read_role(place) for place in places if (place / ROLE_FILE).exists()}
    stations = {place: role for place, role in roles.items() if role.node >= 0 and role.continuous}
    if not stations:
        raise InputError(
            f"{folder} holds no station of a continuous deployment. Make one with cobeam deploy "
            "--continuous. Under Compose, start it first."
        )
    return stations


def _feed(stations: dict[Path, Role], source: Source) -> list[int]:
    name = "the new row"
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        source = read_row(source) if _is_row_file(Path(source)) else load(source)
    if isinstance(source, StationRow) and len(stations) > 1:
        stations = {path: role for path, role in stations.items() if role.node == source.station}
        if not stations:
            raise InputError(
                f"{name} is for station {source.station}, which is not in that folder."
            )
    rows = {
        folder / ROW_FILE: check_row(_row_for(role, folder, source, len(stations) == 1), role, name)
        for folder, role in stations.items()
    }
    for path, row in rows.items():
        # Under Compose the folder guards the file, which another user has to read.
        is_shared = path.exists() and path.stat().st_mode & 0o044
        write_atomic(path, row.to_bytes(), private=not is_shared, flush=False)
    return sorted(row.station for row in rows.values())


def _is_row_file(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "row_format.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def _last_good_row(folder: Path) -> StationRow:
    """An array keeps its power limit. The station has a copy, should row.npz have been spoilt."""
    for path in (folder / ROW_FILE, folder / STATE_FOLDER / ROW_FILE):
        with contextlib.suppress(InputError):
            return read_row(path)
    raise InputError(
        f"an array takes its power limit from {folder / ROW_FILE}, which is missing or damaged. "
        "Feed a scenario or a row file first."
    )


def _row_for(
    role: Role, folder: Path, source: Scenario | StationRow | ArrayLike, alone: bool
) -> StationRow:
    if isinstance(source, StationRow):
        return source
    if isinstance(source, Scenario):
        network = role.job.network
        if source.stations != network.stations or not np.array_equal(
            source.serving, network.serving
        ):
            raise InputError(
                f"the deployment has {network.stations} stations that serve {network.users} "
                "users, and this scenario has others. Only covariances may change: deploy again."
            )
        return source.row(role.node)
    if not alone:
        raise InputError("an array is one station's row. Name that station's folder.")
    last = _last_good_row(folder)
    Q = covariance.as_numbers("Q", source)
    if Q.shape != last.Q.shape:
        raise InputError(f"the covariances have shape {Q.shape}, and must have {last.Q.shape}.")
    return checked_row(role.node, Q, last.power, last.noise, users=last.users, rest=last.rest)
