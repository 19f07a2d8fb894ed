"""Adding to a run's record what only the holder of the whole scenario can know."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bs_agent.station import saved_transmissions
from cobeam.checking import scoring
from coordinator.record import Record
from scenarios.rows import StationRow
from scenarios.scenario import Scenario


def completed(
    record: Record,
    scenario: Scenario,
    rows: Sequence[StationRow],
    remains: Mapping[int, Mapping[str, Any]],
) -> Record:
    """The record with MRT's rates, and with the beams that lost stations saved in `remains`."""
    if record.mrt_rates is None:
        record = replace(record, mrt_rates=scoring.mrt_rates(scenario))
    outcome, beams = record.outcome, record.outcome.beams.copy()
    unreached = np.flatnonzero(np.isnan(beams).any(axis=1)).tolist()
    if not unreached:
        return record
    began = None not in record.checkpoints
    mrt = scoring.mrt_beams(scenario)
    for k in unreached:
        if began:
            sent = k in remains and saved_transmissions(
                record.job, rows[k], remains[k], record.finishes[k]
            )
            beam = sent[0].beam if sent else None
        else:
            beam = mrt[k] if rows[k].start is None else rows[k].start
        if beam is not None:
            beams[k] = np.pad(beam, (0, beams.shape[1] - len(beam)))
    outcome = replace(outcome, beams=beams)
    if not np.isnan(beams).any() and (record.lost or not began):
        scored = scoring.scored(scenario, beams, record.job.settings)
        history = outcome.history if began else scored.history
        outcome = replace(outcome, rates=scored.rates, utility=scored.utility, history=history)
    return replace(record, outcome=outcome)
