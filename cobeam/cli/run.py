"""`cobeam run` and `cobeam evaluate`."""

from pathlib import Path
from typing import Any

from cobeam.cli import display, flags
from cobeam.cli.flags import argument, flag, run_flag, with_options, with_run_options
from cobeam.running.hosts import HostOptions, connected

OUT = flag(None, "Save the result: .json, .mat, .npz or .csv.", "FILE")


@with_options("where", HostOptions)
@with_run_options
def run(
    scenario: Path | None = flags.SCENARIO_OR_EXAMPLE,
    *,
    algorithm: str = flags.ALGORITHM,
    start: Path | None = flags.START,
    in_process: bool = flags.IN_PROCESS,
    out: Path | None = OUT,
    trace: Path | None = run_flag("trace"),
    monitor: str | None = flags.MONITOR,
    as_json: bool = flags.JSON,
    where: dict[str, Any],
    options: dict[str, Any],
) -> None:
    """Choose beams, with one process for each station."""
    from cobeam.running.run import execute

    display.check_outputs(out, trace)
    network = display.open_scenario(scenario)

    def produce() -> Any:
        with (
            connected(HostOptions.of(where), in_process, options) as hosts,
            display.run_progress() as progress,
        ):
            chosen = options | {"trace": trace is not None}
            return execute(
                network, algorithm, start, in_process, chosen, progress, trace, monitor, hosts
            )

    display.deliver(produce, out, trace, as_json)


def evaluate(
    scenario: Path = flags.SCENARIO,
    beams: list[Path] = argument(
        ...,
        "An array `beams`, K × Nt in sqrt(W), as .mat, .npz, .npy or .csv; a saved result; or "
        "the stations' beam.json files, or their folder.",
    ),
    utility: str = run_flag("utility", "sum"),
    fading: str = run_flag("fading", "exact"),
    bandwidth_mhz: float | None = run_flag("bandwidth_mhz"),
    radio: str = run_flag("radio", "nr"),
    downlink_share: float = run_flag("downlink_share", 1.0),
    out: Path | None = OUT,
    as_json: bool = flags.JSON,
) -> None:
    """Give the rates of beams made elsewhere, as a result."""
    from cobeam.checking import scoring

    display.check_outputs(out, None, *beams)
    network = display.open_scenario(scenario)
    result = scoring.evaluate(
        network,
        beams,
        utility=utility,
        fading=fading,
        bandwidth_mhz=bandwidth_mhz,
        radio=radio,
        downlink_share=downlink_share,
    )
    display.deliver(lambda: result, out, None, as_json)
