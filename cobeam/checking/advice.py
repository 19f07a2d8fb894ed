"""What to try after a failed check, by the likeliest cause."""

from cobeam.results.result import Result
from scenarios.scenario import Scenario

FOR_POWER = "Scale those beams down to the limit, and get their rates anew with cobeam evaluate."


def for_outage(
    scenario: Scenario, result: Result, channels: str, beam_error_db: float | None
) -> list[str]:
    advice = []
    if result.scenario and result.scenario != scenario.digest:
        advice.append(
            "The rates were promised for another scenario. cobeam evaluate SCENARIO RESULT gives "
            "those that these beams support here, and cobeam run --start RESULT adapts the beams."
        )
    if beam_error_db is not None:
        advice.append(
            "Beam errors fill deep nulls. Make the scenario with "
            f"--loading-db {beam_error_db:g}, so that no null deeper than the error is counted "
            "on, and run again."
        )
    if channels == "samples":
        advice += [
            "If the channels drift, nulls fill first. Import again with --loading-db -30, and "
            "raise it by 10 dB at a time. That cannot help a user whose own signal weakens.",
            "No fixed rate holds on every drifting channel. cobeam track adapts the rates on "
            "acknowledgements, which holds the outage in the long run.",
            "Or send at the supported rates, and check those on samples that you have not used.",
        ]
    elif channels == "rician" and result.fading == "rayleigh":
        advice.append(
            "The rates come from the Rayleigh formula, which is not quite safe with direct rays. "
            "cobeam evaluate SCENARIO RESULT gives the exact ones."
        )
    return advice or [
        "A true result fails once in 1,000 checks, so try another --seed. If it fails again, the "
        "rates are not those of these beams: cobeam evaluate SCENARIO RESULT gives the true ones."
    ]
