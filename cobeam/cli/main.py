"""The `cobeam` command. Exit status: 0 done, 1 the run failed, 2 bad input."""

import io
import os
import sys

import typer

from cobeam.cli import checks, compare, containers, deploy, reports, run, scenario, sweep, track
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
app.command()(run.run)
app.command()(checks.verify)
app.command()(run.evaluate)
app.command()(compare.compare)
app.command()(checks.bound)
app.command()(track.track)
app.command()(sweep.sweep)
app.command()(sweep.reproduce)
app.command()(reports.report)
app.command()(reports.plot)
app.command()(reports.table)
app.command()(deploy.deploy)
app.command()(deploy.agent)
app.command()(deploy.coordinator)
app.command()(deploy.feed)
app.command()(deploy.key)
app.command(hidden=True)(deploy.setup)
app.add_typer(containers.app, name="containers", hidden=True)
app.add_typer(scenario.app, name="scenario")


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"cobeam {VERSION} (code {release_digest().hex()})")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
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
