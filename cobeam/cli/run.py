"""`cobeam run` and `cobeam evaluate`."""

from pathlib import Path
from typing import Any

from cobeam.cli import display, flags
from cobeam.cli.flags import argument, flag, with_options
from cobeam.options import Launch, Monitoring
from cobeam.running.hosts import HostOptions, connected
from protocol.settings import OPTIONS, Scoring

OUT = flag(None, "Save the result: .json, .mat, .npz or .csv.", "FILE")


@with_options("options", Launch, Monitoring, [OPTIONS["algorithm"]], flags.RUN_OPTIONS, HostOptions)
def run(
    options: dict[str, Any],
    scenario: Path | None = flags.SCENARIO_OR_EXAMPLE,
    out: Path | None = OUT,
    trace: Path | None = flag(None, OPTIONS["trace"].help, OPTIONS["trace"].metavar),
    as_json: bool = flags.JSON,
) -> None:
    """Choose beams, with one process for each station."""
    from cobeam.running.run import RunCall, execute

    display.check_outputs(out, trace)
    call = RunCall.of(options | {"scenario": display.open_scenario(scenario), "trace": bool(trace)})

    def produce() -> Any:
        with connected(call) as hosts, display.run_progress() as show:
            return execute(call, show, hosts, trace)

    display.deliver(produce, out, trace, as_json)


@with_options("options", Scoring)
def evaluate(
    options: dict[str, Any],
    scenario: Path = flags.SCENARIO,
    beams: list[Path] = argument(
        ...,
        "An array `beams`, K × Nt in sqrt(W), as .mat, .npz, .npy or .csv; a saved result; or "
        "the stations' beam.json files, or their folder.",
    ),
    out: Path | None = OUT,
    as_json: bool = flags.JSON,
) -> None:
    """Give the rates of beams made elsewhere, as a result."""
    from cobeam.checking import scoring

    display.check_outputs(out, None, *beams)
    result = scoring.evaluate(display.open_scenario(scenario), beams, **options)
    display.deliver(lambda: result, out, None, as_json)
