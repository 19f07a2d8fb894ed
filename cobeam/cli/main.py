"""The `cobeam` command. Exit status: 0 done, 1 the run failed, 2 bad input."""

import io
import os
import sys

import typer

from cobeam.cli import checks, compare, deploy, reports, run, scenario, sweep, track
from cobeam.cli.flags import Command, switch
from cobeam.cli.output import note, say
from cobeam_base.errors import CobeamError, InputError
from cobeam_base.options import spelling
from cobeam_base.version import VERSION, release_digest

app = typer.Typer(
    help="Distributed outage-constrained beamforming, one process per base station.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, list[Command]] = {
    "One network": [run.run, checks.verify, run.evaluate, compare.compare, checks.bound],
    "Many networks or instants": [track.track, sweep.sweep, sweep.reproduce],
    "Pages, plots and tables": [reports.report, reports.plot, reports.table],
    "Deployments": [deploy.deploy, deploy.agent, deploy.coordinator, deploy.feed, deploy.key],
}
for heading, commands in _COMMANDS.items():
    for command in commands:
        app.command(rich_help_panel=heading)(command)
app.add_typer(scenario.app, name="scenario", rich_help_panel="One network")
app.command(hidden=True)(deploy.setup)
app.command(hidden=True)(deploy.containers)


@app.callback(invoke_without_command=True)
def _begin(
    context: typer.Context, version: bool = switch("--version", "Show the version.")
) -> None:
    if version:
        say(f"cobeam {VERSION} (code {release_digest().hex()})")
        raise typer.Exit
    context.with_resource(spelling(flags=True))


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may have no β
    try:
        app(prog_name="cobeam")
    except CobeamError as error:
        note(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        note("error: out of memory. Use fewer stations or antennas, or a larger machine.")
        sys.exit(1)
    except OSError as error:
        note(f"error: {error}")
        os._exit(1)  # leaving in the usual way would try the broken stream again
    except SystemExit as ending:
        if ending.code != 130:  # how Typer ends on Ctrl-C
            raise
        note("error: interrupted")
        sys.exit(1)
