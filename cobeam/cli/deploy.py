"""The commands of a deployment: write it, make its keys, run its roles, and feed it rows."""

import contextlib
import json
import shlex
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cobeam.cli import display, flags
from cobeam.cli.flags import argument, flag, switch, with_options
from cobeam.cli.output import note, print_json, say, warn
from cobeam.options import Launch, Monitoring
from cobeam_base.errors import InputError
from cobeam_base.options import Options, option, options_of
from protocol.settings import OPTIONS

_HOSTS_HELP = (
    "Separate machines, not Compose: HOST or HOST:PORT with commas, the coordinator's first, or a "
    "file of them. Or a .toml file that places each role."
)
_TRACE_HELP = "Have the trace written beside the result. With --continuous, a .jsonl file."
_MONITOR_HELP = "Serve a live page and /metrics. Under Compose, only on loopback: 127.0.0.1:8400."


@with_options("options", [OPTIONS["algorithm"], options_of(Launch)["start"]], flags.RUN_OPTIONS)
def deploy(
    scenario: Path | None = flags.SCENARIO_OR_EXAMPLE,
    *,
    out: Path = flag(..., "The folder to write.", "DIR"),
    hosts: str | None = flag(None, _HOSTS_HELP, "LIST"),
    insecure: bool = switch("--insecure", "With --hosts: no keys, and so no encryption."),
    continuous: bool = switch("--continuous", "Run until stopped. Each new row begins an epoch."),
    trace: Path | None = flag(None, _TRACE_HELP, "NAME"),
    monitor: str | None = flag(None, _MONITOR_HELP, "HOST:PORT"),
    as_json: bool = flags.JSON,
    options: dict[str, Any],
) -> None:
    """Write a run for Docker Compose, or for separate machines."""
    from cobeam.deploy import compose
    from cobeam.deploy.deployment import from_public, from_scenario, write_folder
    from cobeam.deploy.hosts import from_file, from_list, lay_out

    if insecure and hosts is None:
        raise InputError("--insecure goes with --hosts. Compose always uses keys.")
    placed = from_file(hosts) if hosts and hosts.lower().endswith(".toml") else None
    with contextlib.redirect_stdout(sys.stderr):  # what a user's method prints is not our answer
        if not placed or placed.public is None:
            deployment = from_scenario(display.open_scenario(scenario), options, trace)
        elif scenario or "start" in options:
            raise InputError(
                f"{hosts} has a [public] table, so each owner brings its own row. "
                "Drop the scenario and --start, or drop that table."
            )
        else:
            deployment = from_public(placed.public, max(placed.stations, 1), options, trace)
    deployment = replace(deployment, continuous=continuous, monitor=monitor)
    if hosts is None:
        files, commands = compose.lay_out(deployment, out), {"": ["docker compose up"]}
    else:
        placed = placed or from_list(hosts, deployment.job.stations)
        files, commands = lay_out(deployment, placed, insecure)
    caveats = placed.caveats if placed else compose.caveats(deployment.job)
    for caveat in (*deployment.caveats, *caveats):
        warn(caveat.text)
    write_folder(out, files)
    folders = {str(out / name): lines for name, lines in commands.items()}
    if as_json:
        print_json([{"folder": name, "commands": lines} for name, lines in folders.items()])
    elif hosts is None:
        say(f"Wrote {out}. To run it:\n\n  cd {shlex.quote(str(out.absolute()))}")
        say("  docker compose up")
        if monitor:
            say(f"\nWhile it runs, watch it at http://{monitor}/")
    else:
        say("Copy each folder to its host. Run its commands in it, side by side, in any order.")
        if not deployment.rows:
            say("Each station's owner adds the row.npz and secret.key that it made.")
        for name, lines in folders.items():
            say("\n  ".join([f"\n{name}", *lines]))


def key(folder: Path = argument(..., "The role's folder, such as station-2.", "FOLDER")) -> None:
    """Make a role's secret key, unless it has one, and print the public key."""
    from cobeam.deploy.role import own_key

    say(own_key(folder))


@dataclass(frozen=True)
class RoleFlags(Options):
    bind: str | None = option(None, "Listen here, and not where role.json says.", "HOST:PORT")
    insecure: bool = option(False, "Allow a role with no keys to listen beyond loopback.")
    fresh: bool = option(False, "Forget an unfinished run, instead of resuming it.")


@dataclass(frozen=True)
class AgentFlags(RoleFlags):
    algorithm: str | None = option(
        None,
        "The method that you agree to run: needed for a file.py:Name, and for a method that "
        "sends away a row that you made yourself.",
        "NAME",
    )
    coordinator: str | None = option(None, "Dial the coordinator here.", "HOST:PORT")
    advertise: str | None = option(None, "Have the other stations dial this.", "HOST:PORT")
    files: str | None = option(None, "Keep beam.json, and a continuous row.npz, here.", "DIR")


@with_options("options", AgentFlags, [OPTIONS["join_deadline"]])
def agent(
    options: dict[str, Any],
    folders: list[Path] = argument(..., "From cobeam deploy. Each gets a process.", "FOLDER..."),
) -> None:
    """Run a station, or the control centre, of a deployment. It leaves its beam in its folder."""
    from cobeam.running.children import run_agents

    if len(folders) > 1 and options.keys() & {"bind", "advertise", "files"}:
        raise InputError("--bind, --advertise and --files are for one folder at a time.")
    run_agents(folders, json.dumps(options))


@with_options("options", RoleFlags, Monitoring, [OPTIONS["join_deadline"]])
def coordinator(
    options: dict[str, Any],
    folder: Path = argument(..., "The coordinator's folder, from cobeam deploy.", "FOLDER"),
    out: Path | None = flag(
        None,
        "Save the result (.json, .mat, .npz or .csv), or each epoch's summary (.json). "
        "Default: FOLDER/result.json or epoch.json.",
        "FILE",
    ),
    trace: Path | None = flag(None, "Write the trace, if cobeam deploy was given --trace.", "FILE"),
    as_json: bool = flags.JSON,
) -> None:
    """Coordinate the run of a deployment, and print and save its result."""
    from cobeam.deploy.coordinator import DeployedCoordinator
    from cobeam.deploy.role import ENDED, EPOCH_FILE, RESULT_FILE, RoleFolder

    monitor = options.pop("monitor", None)
    opened = RoleFolder(folder, "coordinator", **options)
    if opened.has_ended():
        note(ENDED)
        return
    if trace and not opened.role.job.settings.trace:
        raise InputError("this deployment keeps no trace. Give --trace to cobeam deploy first.")
    out = out or folder / (EPOCH_FILE if opened.role.continuous else RESULT_FILE)
    deployed = DeployedCoordinator(opened, out, trace, monitor)

    def produce() -> Any:
        with display.run_progress(joins=True) as show:
            return deployed.run_once(show)

    if not opened.role.continuous:
        display.check_outputs(out, trace)
        display.deliver(produce, out, trace, as_json)
    elif as_json:
        raise InputError("a continuous coordinator prints no result, so drop --json.")
    else:
        deployed.run_epochs()


def feed(
    folder: Path = argument(..., "A station's folder, or a host's, or Compose's.", "FOLDER"),
    source: Path = argument(..., "One station's row, or a whole scenario.", "SOURCE"),
    period_ms: float | None = flag(None, "Keep feeding a .toml's moving users this often.", "MS"),
) -> None:
    """Give new covariances to stations of a continuous deployment, which begins an epoch."""
    from cobeam.deploy import feeding
    from cobeam_base.values import listed

    if period_ms is None:
        accepted = feeding.feed_and_confirm(folder, source)
        say(f"fed {listed(f'station {k}' for k in accepted)}")
        silent = [f"station {k}" for k in accepted if not accepted[k]]
        if silent:
            note(f"no answer from {listed(silent)}. A station takes its row when it next runs.")
        if any(accepted.values()):
            say(f"accepted by {sum(accepted.values())} of {len(accepted)}")
    else:
        feeding.follow(folder, source, period_ms, note)


def setup() -> None:
    """Fill the volumes of a Compose deployment. Only its Compose file calls this."""
    from cobeam.deploy.compose import set_up

    note(set_up())


def containers(service: str) -> None:
    """Be the service `setup` or `coordinator` of the root Compose file, which alone calls this."""
    from cobeam.cli.containers import serve

    serve(service)
