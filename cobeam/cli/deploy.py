"""`cobeam deploy`, `cobeam key`, `cobeam feed`, and the `setup` that Compose runs."""

from pathlib import Path
from typing import Any

import typer

from cobeam.cli import flags
from cobeam.cli.flags import argument, flag, switch, with_run_options
from cobeam.cli.output import note, print_json, say, warn

_HOSTS_HELP = (
    "Separate machines, not Compose: HOST or HOST:PORT with commas, the coordinator's first, or a "
    "file of them. Or a .toml file that places each role."
)
_TRACE_HELP = "Have the trace written beside the result. With --continuous, a .jsonl file."
_MONITOR_HELP = "Serve a live page and /metrics. Under Compose, only on loopback: 127.0.0.1:8400."


@with_run_options
def deploy(
    scenario: Path | None = flags.SCENARIO_OR_EXAMPLE,
    *,
    out: Path = flag(..., "The folder to write.", "DIR"),
    hosts: str | None = flag(None, _HOSTS_HELP, "LIST"),
    insecure: bool = switch("--insecure", "With --hosts: no keys, and so no encryption."),
    continuous: bool = switch("--continuous", "Run until stopped. Each new row begins an epoch."),
    algorithm: str = flags.ALGORITHM,
    start: Path | None = flags.START,
    trace: Path | None = flag(None, _TRACE_HELP, "NAME"),
    monitor: str | None = flag(None, _MONITOR_HELP, "HOST:PORT"),
    as_json: bool = flags.JSON,
    options: dict[str, Any],
) -> None:
    """Write a run for Docker Compose, or for separate machines."""
    import contextlib
    import shlex
    import sys

    from cobeam.cli.display import open_scenario
    from cobeam.deploy import compose
    from cobeam.deploy.deployment import from_public, from_scenario, write_folder
    from cobeam.deploy.hosts import from_file, from_list, lay_out
    from cobeam_base.errors import InputError

    if insecure and hosts is None:
        raise InputError("--insecure goes with --hosts. Compose always uses keys.")
    placed = from_file(hosts) if hosts and hosts.lower().endswith(".toml") else None
    with contextlib.redirect_stdout(sys.stderr):  # what a user's method prints is not our answer
        if not placed or placed.public is None:
            deployment = from_scenario(open_scenario(scenario), algorithm, start, trace, options)
        elif scenario or start:
            raise InputError(
                f"{hosts} has a [public] table, so each owner brings its own row. "
                "Drop the scenario and --start, or drop that table."
            )
        else:
            deployment = from_public(
                placed.public, max(placed.stations, 1), algorithm, trace, options
            )
    if continuous:
        deployment = deployment.as_continuous()
    if monitor is not None:
        deployment = deployment.with_monitor(monitor)
    for caveat in (*deployment.caveats, *(() if hosts else compose.caveats(deployment.job))):
        warn(caveat.text)
    if hosts is None:
        files = compose.lay_out(deployment, options.get("join_deadline"))
        commands = {"": ["docker compose up"]}
    else:
        placed = placed or from_list(hosts, deployment.job.stations)
        for caveat in placed.caveats:
            warn(caveat.text)
        files, commands = lay_out(deployment, placed, insecure)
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


def feed(
    folder: Path = argument(..., "A station's folder, or a host's, or Compose's.", "FOLDER"),
    source: Path = argument(..., "One station's row, or a whole scenario.", "SOURCE"),
    period_ms: float | None = flag(None, "Keep feeding a .toml's moving users this often.", "MS"),
) -> None:
    """Give new covariances to stations of a continuous deployment, which begins an epoch."""
    from cobeam.deploy import feeding
    from cobeam_base.values import listed

    if period_ms is None:
        say(f"fed {listed(f'station {k}' for k in feeding.feed(folder, source))}")
    else:
        feeding.follow(folder, source, period_ms, note)


def setup(
    volumes: Path,
    results: Path = typer.Option(),
    owner: Path = typer.Option(),
    stations: Path = Path("/stations"),
    roles: Path | None = None,
    city: Path | None = None,
) -> None:
    """Fill the volumes of a Compose deployment. Only its Compose file calls this."""
    from cobeam.deploy.compose import set_up

    note(set_up(volumes, results, stations, owner, roles, city))
