"""Giving new rows to the stations of a continuous deployment, and waiting for their beams."""

import contextlib
import os
import time
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cobeam.deploy.role import (
    BEAM_FILE,
    RECEIPT,
    RECEIPT_FILE,
    ROLE_FILE,
    ROW_FILE,
    STATE_FOLDER,
    STATIONS_FOLDER,
    USER_ID,
    Receipt,
    Role,
    check_row,
    read_role,
)
from cobeam.results.beam_file import BEAM, StoredSlot
from cobeam_base import records, values
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import atomic_file
from cobeam_base.formats import described
from cobeam_base.reading import read_toml
from protocol.runtime.system import interrupts
from scenarios import covariance
from scenarios.opening import load
from scenarios.rows import StationRow, checked_row, read_row
from scenarios.scenario import Scenario
from scenarios.spec import moving_scenario

Source = Scenario | StationRow | ArrayLike | os.PathLike[str]
_RECEIPT_S = 3.0  # how long a station that seems to be running may take to look at its row
_POLL_S = 0.005


def feed(folder: str | os.PathLike[str], source: Source) -> list[int]:
    """Give new covariances to stations of a continuous deployment, which begins an epoch.

    folder: a station's folder, or one that holds several: a host's, or Compose's.
    source: a Scenario or its file, of which each station gets its own row; a station's row file;
    or, for one station's folder, its covariances as an array (links, Nt, Nt).

    Returns the stations that were fed, once those that are running have accepted their rows.
    Raises InputError, and feeds none, if a row does not fit; and also if a station rejects one.

    It waits up to 3 s for the stations to answer. An array keeps the last power limit and `rest`,
    and has no direct ray. You may instead rename a file to `row.npz` yourself. Under Compose, group
    10001 must be able to read it.
    """
    return list(feed_and_confirm(Path(folder), source))


def feed_and_confirm(folder: Path, source: Source) -> dict[int, bool]:
    """For each station that was fed, whether it has accepted its row. If not, it is silent."""
    stations = _stations(folder)
    waiting = _feed(stations, source)
    accepted = {stations[place].node: False for place in waiting}
    give_up_at = time.monotonic() + _RECEIPT_S
    while waiting and time.monotonic() < give_up_at:
        time.sleep(_POLL_S)
        for place, written_ns in list(waiting.items()):
            receipt, station = _receipt(place), stations[place].node
            if receipt and receipt.written_ns != written_ns:
                continue
            if receipt and receipt.refusal:
                raise InputError(f"station {station} has rejected its row: {receipt.refusal}")
            accepted[station] = receipt is not None
            del waiting[place]
    return accepted


def _receipt(place: Path) -> Receipt | None:
    """None if the station is not running."""
    try:
        return records.load(RECEIPT, place / RECEIPT_FILE)
    except InputError:
        return None


@described
@dataclass(frozen=True)
class Beams:
    """What some stations are to send in one epoch."""

    epoch: int
    """Its number, from 1."""
    absent: list[int]
    """The stations that took no part in it."""
    valid_until: float
    """In seconds since 1970: the earliest among the stations', which they go on renewing."""
    slots: dict[int, list[StoredSlot]]
    """By station, but for the absent: each `share`, `user`, `beam`, `rate` and `promised`."""


def wait_for_beams(folder: str | os.PathLike[str], after: int = 0, timeout: float = 60) -> Beams:
    """Wait until the stations in `folder` have valid beams of one epoch, for the rows last fed.

    folder: as for `feed`. Stations that are absent from the epoch are not waited for.
    after: only a later epoch than this will do.
    timeout: in seconds, after which RunError is raised.
    """
    after, stations = values.whole("after", after, 0), _stations(Path(folder))
    give_up_at = time.monotonic() + values.real("timeout", timeout, 0, 1e9)
    fed = {place: _written_ns(place) for place in stations}
    while not ((beams := _published(stations, fed)) and beams.epoch > after):
        if time.monotonic() > give_up_at:
            raise RunError(
                f"the stations in {folder} have no valid beams for their rows from an epoch after "
                f"{after}, within {timeout:g} s. Feed new rows, and check that every role runs."
            )
        time.sleep(_POLL_S)
    return beams


def _written_ns(place: Path) -> int:
    with contextlib.suppress(OSError):
        return (place / ROW_FILE).stat().st_mtime_ns
    return 0


def _published(stations: dict[Path, Role], fed: dict[Path, int]) -> Beams | None:
    """The newest epoch, if each station has published it, for the row written at `fed`.

    A row that has since been replaced is not waited for, as it may never get an epoch.
    """
    files = {}
    for place in stations:
        with contextlib.suppress(InputError):
            files[place] = records.load(BEAM, place / BEAM_FILE)
    newest = max(files.values(), key=lambda file: file.valid_until or 0, default=None)
    if newest is None or not newest.epoch:
        return None
    absent, slots, valid_until = newest.absent or [], {}, newest.valid_until or 0.0
    for place in (place for place, role in stations.items() if role.node not in absent):
        file, receipt = files.get(place), _receipt(place)
        if file is None or file.epoch != newest.epoch:
            return None
        is_behind = receipt and (receipt.written_ns, receipt.row) != (fed[place], file.row)
        if is_behind and _written_ns(place) == fed[place]:
            return None
        slots[file.station], valid_until = file.slots, min(valid_until, file.valid_until or 0.0)
    return Beams(newest.epoch, absent, valid_until, slots) if valid_until > time.time() else None


def follow(folder: Path, source: Path, period_ms: float, say: Callable[[str], None]) -> None:
    """Feed the channels of a generator's moving users as time passes, until a signal."""
    period_s = values.real("--period-ms", period_ms, 1, 1e9) / 1e3
    if source.suffix.lower() != ".toml":
        raise InputError(f"--period-ms needs a .toml file with speed_kmh, and not {source}.")
    stations, began = _stations(folder), time.monotonic()
    table, is_dense = read_toml(source), next(iter(stations.values())).job.network.is_complete
    scenario_at = moving_scenario(table, source.parent, [0.0])
    say(f"feeding {len(stations)} stations every {period_ms:g} ms")
    with interrupts() as signals:
        due = began
        while not signals:
            if time.monotonic() >= due:
                due = time.monotonic() + period_s
                time_s = time.monotonic() - began
                if not is_dense:  # the links that are left out need a bound for this instant
                    scenario_at = moving_scenario(table, source.parent, [time_s])
                _feed(stations, scenario_at(time_s))
            time.sleep(min(max(due - time.monotonic(), 0.0), 0.1))


def _stations(folder: Path) -> dict[Path, Role]:
    places = [folder, *folder.glob("station-*"), *folder.glob(f"{STATIONS_FOLDER}/station-*")]
    roles = {place: read_role(place) for place in places if (place / ROLE_FILE).exists()}
    in_order = sorted(roles.items(), key=lambda item: item[1].node)
    stations = {place: role for place, role in in_order if role.node >= 0 and role.continuous}
    if not stations:
        raise InputError(
            f"{folder} holds no station of a continuous deployment. Name a station's or a host's "
            "folder that cobeam deploy --continuous wrote. Under Compose, start it first."
        )
    return stations


def _feed(stations: dict[Path, Role], source: Source) -> dict[Path, int]:
    """Returns when each row was written, in ns, by its station's folder."""
    name = "the new row"
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        source = read_row(source) if _is_row_file(Path(source)) else load(source)
    if isinstance(source, Scenario):
        rows = {place: _on_listed_links(role, source) for place, role in stations.items()}
    elif isinstance(source, StationRow):
        rows = {place: source for place, role in stations.items() if role.node == source.station}
        if not rows:
            raise InputError(f"{name} is for station {source.station}, which that folder lacks.")
    elif len(stations) == 1:
        rows = {place: _with_covariances(place, role, source) for place, role in stations.items()}
    else:
        raise InputError("an array is one station's row. Name that station's folder.")
    checked = {place: check_row(row, stations[place], name) for place, row in rows.items()}
    contents = {place: row.to_bytes() for place, row in checked.items()}
    return {place: put_row(place, content) for place, content in contents.items()}


def put_row(folder: Path, content: bytes) -> int:
    """Replace a station's row, so that only it and the folder's owner can read it. Returns when.

    Under Compose the station is another user, whose group the folder hands down to new files.
    """
    guard = folder.stat()
    mode = 0o640 if guard.st_gid == USER_ID else 0o600
    with atomic_file(folder / ROW_FILE, mode=mode, flush=False) as file:
        with contextlib.suppress(OSError):  # only root can, and only root must
            os.fchown(file.fileno(), guard.st_uid, guard.st_gid)
        file.write(content)
        file.flush()
        return os.fstat(file.fileno()).st_mtime_ns


def _is_row_file(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "row_format.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def _last_good_row(folder: Path, role: Role) -> StationRow:
    """An array keeps its power limit. The station has a copy, should row.npz have been spoilt."""
    for path in (folder / ROW_FILE, folder / STATE_FOLDER / ROW_FILE):
        with contextlib.suppress(InputError):
            return check_row(read_row(path), role, str(path))
    raise InputError(
        f"an array takes its power limit from {folder / ROW_FILE}, which is missing or unfit. "
        "Feed a scenario or a row file first."
    )


def _with_covariances(folder: Path, role: Role, given: ArrayLike) -> StationRow:
    last, Q = _last_good_row(folder, role), covariance.as_numbers("Q", given)
    if Q.shape != last.Q.shape:
        raise InputError(f"the covariances have shape {Q.shape}, and must have {last.Q.shape}.")
    return checked_row(last.station, Q, last.power, last.noise, users=last.users, rest=last.rest)


def _check_scenario(role: Role, scenario: Scenario) -> None:
    """A station knows only its own part of the network, so that is what is compared."""
    job, network = role.job, role.job.network
    own = network.users_of(role.node)
    is_same_size = (scenario.stations, scenario.users) == (network.stations, network.users)
    if not (is_same_size and np.array_equal(scenario.network.users_of(role.node), own)):
        raise InputError(
            f"the deployment has {network.stations} stations that serve {network.users} "
            "users, and this scenario has others. Only covariances may change: deploy again."
        )
    pairs = {
        "outage target": (scenario.outage, np.array(job.outage)),
        "weight": (scenario.weights, np.array(job.weights)),
    }
    for name, (given, deployed) in pairs.items():
        for user in own[~np.isclose(given[own], deployed[own], rtol=1e-9, atol=0)]:
            raise InputError(
                f"this scenario's {name} for user {user} is {given[user]:.10g}, and the "
                f"deployment's is {deployed[user]:.10g}. Only covariances may change: deploy again."
            )


def _on_listed_links(role: Role, scenario: Scenario) -> StationRow:
    """The station's row on the deployment's links, as users who move change the strongest.

    A link that only the deployment lists is in the scenario's `rest`, and so is zero here. One
    that only the scenario lists joins the `rest`, at the most that any beam can deliver.
    """
    _check_scenario(role, scenario)
    network, row = role.job.network, scenario.row(role.node)
    users, rest = network.link_user[network.links_from(role.node)], scenario.rest.copy()
    for user in network.users_of(role.node):
        links = scenario.network.links_to(user)
        listed = network.link_station[network.links_to(user)]
        links = links[~np.isin(scenario.link_station[links], listed)]
        largest = np.linalg.eigvalsh(scenario.link_Q[links])[:, -1]
        rest[user] += largest @ scenario.power[scenario.link_station[links]]

    def relisted(by_link: np.ndarray) -> np.ndarray:
        found = np.zeros((len(users), *by_link.shape[1:]), complex)
        found[np.isin(users, row.users)] = by_link[np.isin(row.users, users)]
        return found

    mean = None if row.mean is None else relisted(row.mean)
    noise = scenario.noise[users]
    return replace(row, Q=relisted(row.Q), mean=mean, noise=noise, users=users, rest=rest[users])
