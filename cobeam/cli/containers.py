"""The services `setup` and `coordinator` of the root Compose file, which alone calls these.

Their options are its environment variables. The paths are those that it mounts.
"""

from __future__ import annotations

import contextlib
import os
import shlex
import signal
import socket
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from cobeam.cli import compare, display
from cobeam.cli.output import note, warn
from cobeam.running.relay import CONTAINERS_PATIENCE_S, CONTAINERS_PIPE, PIPE_CLOSED, Host
from cobeam_base import values
from cobeam_base.errors import InputError, RunError
from cobeam_base.files import set_aside
from protocol.runtime.system import until_saved

if TYPE_CHECKING:
    from cobeam.results.result import Result
    from scenarios.scenario import Scenario

app = typer.Typer()

_GIVEN, _OWNER, _READY = Path("/given"), Path("/owner"), Path("/tmp/ready")
_SCENARIO_PIPE = Path("/scenario/setup")
_RESULTS, _STATIONS = Path("/results"), Path("/stations")
_RESULT, _TABLE, _PAGE = (
    _RESULTS / name for name in ("result.json", "comparison.json", "comparison.html")
)
_KEPT = ("SCENARIO", "LINK", "UTILITY", "ALGORITHMS")  # in the command that an error suggests
_PATIENCE_S = 60.0  # long, as containers may crowd a laptop, and the pipe shows a death at once


def _schemes() -> tuple[str | None, dict[str, Any]]:
    """The algorithms to compare, unless they are the default ones, and their options."""
    options = {
        "link": os.environ["LINK"],
        "utility": os.environ["UTILITY"],
        "deadline": _PATIENCE_S,
    }
    return os.environ["ALGORITHMS"] or None, options


@app.command()
def setup() -> None:
    """Check the variables, hand the coordinator its scenario, and wait for it to end."""
    from cobeam.deploy.compose import share_with_roles
    from cobeam.deploy.role import USER_ID
    from scenarios.scenario import encode_scenario

    scenario = _scenario()
    _check_schemes(scenario)
    for folder in (_RESULTS, _STATIONS, *map(_folder_of, range(scenario.stations))):
        share_with_roles(folder)
    for earlier in (_RESULT, _TABLE, _PAGE, *_STATIONS.glob("station-*/beam.json")):
        if (kept := set_aside(earlier)) and earlier.parent == _RESULTS:
            note(f"the last {earlier.name} is now results/{kept.name}")
    for path in (_SCENARIO_PIPE, CONTAINERS_PIPE, PIPE_CLOSED):
        path.unlink(missing_ok=True)
        os.chown(path.parent, USER_ID, USER_ID)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        with _listening(_SCENARIO_PIPE, CONTAINERS_PATIENCE_S) as server:
            os.chown(_SCENARIO_PIPE, USER_ID, USER_ID)
            _READY.touch()
            coordinator, _ = server.accept()
        coordinator.sendall(encode_scenario(scenario, ".npz"))
        coordinator.shutdown(socket.SHUT_WR)
        coordinator.recv(1)  # it sends nothing, so this returns when it ends, however it does
    finally:
        PIPE_CLOSED.touch()
        owner = _OWNER.stat()
        for path in (*_RESULTS.iterdir(), *_STATIONS.glob("station-*/*")):
            with contextlib.suppress(OSError):  # Docker Desktop's shares need none of this
                if path.lstat().st_uid == USER_ID:
                    os.lchown(path, owner.st_uid, owner.st_gid)


def _scenario() -> Scenario:
    from scenarios.opening import demo, load

    cells = values.whole("CELLS", values.typed("CELLS", os.environ["CELLS"]), 1)
    name, antennas = os.environ["SCENARIO"], os.environ["ANTENNAS"]
    if not name:
        return demo(cells, antennas or None)
    if antennas:
        raise InputError("SCENARIO has antennas of its own. Drop ANTENNAS.")
    os.chdir(_READY.parent)
    link = Path(Path(name).name)  # its name tells its format
    link.symlink_to(_GIVEN)
    try:
        scenario = load(link)
    except InputError as error:
        raise InputError(
            f"{error} SCENARIO must be one whole file, as cobeam scenario new or import saves it."
        ) from None
    if scenario.stations != cells:
        kept = [f"{key}={shlex.quote(os.environ[key])}" for key in _KEPT if os.environ[key]]
        raise InputError(
            f"{name} has {scenario.stations} stations, and CELLS is {cells}. Run: "
            f"CELLS={scenario.stations} {' '.join(kept)} docker compose up"
        )
    return scenario


def _check_schemes(scenario: Scenario) -> None:
    """Refuse what cannot run before any station starts, and warn of what may not."""
    from cobeam.comparing.comparison import DEFAULT_ALGORITHMS, plan_schemes
    from cobeam.deploy.compose import caveats
    from cobeam.results.summary import job_of
    from protocol.settings import Settings

    algorithms, options = _schemes()
    if algorithms and ":" in algorithms:
        raise InputError("ALGORITHMS takes built-in methods. For your own, use cobeam deploy.")
    for link in options["link"].split(","):
        on_link = options | {"link": link.strip()}
        plans, _ = plan_schemes(scenario, algorithms or DEFAULT_ALGORITHMS, on_link)
    jobs = (job_of(scenario, Settings(algorithm=name)) for name, _ in plans)
    crowded = next((caveat.text for job in jobs for caveat in caveats(job)), None)
    for text in filter(None, [*scenario.warnings, crowded]):
        warn(text)


@app.command("compare")
@until_saved()
def compare_on_containers() -> None:
    """Be the launcher, with a container for each station."""
    from cobeam.comparing.comparison import CompareCall, Comparison, named_algorithms, run_schemes
    from cobeam.reporting.api import report
    from cobeam.running.run import Interrupted
    from scenarios.opening import load

    from_setup = socket.socket(socket.AF_UNIX)
    from_setup.connect(str(_SCENARIO_PIPE))
    copy = Path("/tmp/scenario.npz")
    with open(from_setup.detach(), "rb", closefd=False) as stream:  # open until this process ends
        copy.write_bytes(stream.read())
    scenario, table, (algorithms, options) = load(copy), Comparison(), _schemes()
    try:
        with _stations(scenario.stations) as hosts, display.run_progress() as show:
            call = CompareCall.of(options | {"algorithms": algorithms})
            failures = run_schemes(table, scenario, call, show, hosts)
    except Interrupted as interrupted:
        table.results += filter(None, [interrupted.result])
        raise
    finally:
        # Of the default schemes, the first may have been left out as too slow.
        first = named_algorithms(algorithms)[0] if algorithms else None
        if table.results and first in (None, table.results[0].algorithm):
            _save_first(scenario, table.results[0])
        if table.results or table.skipped:
            compare.hand_over(table, _TABLE)
        if table.results:
            note(f"saved {report(table, _PAGE, scenario=scenario)}")
    if failures:
        raise RunError(f"{failures} of the schemes failed; their rows say why.")


@contextlib.contextmanager
def _stations(count: int) -> Iterator[list[Host]]:
    """One connection for each station. The socket is gone before any row or key is sent."""
    try:
        with _listening(CONTAINERS_PIPE, _PATIENCE_S) as server:
            pipes = [server.accept()[0] for _ in range(count)]
    except TimeoutError:
        raise RunError(f"fewer than {count} stations came. Set CELLS, and not --scale.") from None
    PIPE_CLOSED.touch()
    hosts = [Host("", pipe, CONTAINERS_PATIENCE_S) for pipe in pipes]
    for host in hosts:
        host.name = f"container {host.address}"
        host.launcher_address = socket.gethostbyname(socket.gethostname())
    try:
        yield hosts
    finally:
        for host in hosts:
            host.close()


@contextlib.contextmanager
def _listening(path: Path, patience_s: float) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(path))
        server.listen(socket.SOMAXCONN)
        server.settimeout(patience_s)
        try:
            yield server
        finally:
            path.unlink()


def _folder_of(station: int) -> Path:
    return _STATIONS / f"station-{station}"


def _save_first(scenario: Scenario, result: Result) -> None:
    from cobeam.results.beam_file import save_beam_file
    from cobeam.results.summary import job_of
    from cobeam_maths.slots import transmissions
    from protocol.runtime.loop import new_run_tag
    from protocol.settings import Settings

    result.save(_RESULT)
    job = job_of(scenario, Settings(algorithm=result.algorithm))
    lost = [k for k, station in enumerate(result.stations) if station["lost"]]
    origin = {"run": new_run_tag(), "basis": result.basis, "absent": lost or None}
    for station, antennas in enumerate(job.antennas):
        if station not in lost:
            sent = transmissions(result.slots, station, antennas)
            path = _folder_of(station) / "beam.json"
            save_beam_file(path, job, station, sent, result.stop, origin)
