"""Adding to a run's record what only the holder of the whole scenario can know."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from bs_agent.station import saved_transmissions
from cobeam.checking import scoring
from cobeam_maths.slots import NOBODY, Slot, Transmission, assemble_slots, transmissions
from cobeam_maths.utility import mean_rate
from coordinator.record import Record
from scenarios.rows import StationRow
from scenarios.scenario import Scenario


def recover_lost_beams(
    record: Record,
    scenario: Scenario,
    rows: Sequence[StationRow],
    checkpoints: Mapping[int, bytes],
) -> Record:
    """The record with the baselines' rates, and the beams in lost stations' last `checkpoints`."""
    record, job, outcome = copy(record), record.job, record.outcome
    if record.mrt_rates is None or record.tdma_rates is None:
        record.mrt_rates, record.tdma_rates = scoring.baseline_rates(scenario, job.settings.fading)
    if not _has_gaps(outcome.slots):
        return record
    began, mrt = None not in record.checkpoints, scoring.mrt_beams(scenario)
    stations = [transmissions(outcome.slots, k, size) for k, size in enumerate(job.antennas)]
    for k, finish in record.finishes.items():
        if not began:
            stations[k] = _starting_beams(stations[k], rows[k], mrt)
        elif k in checkpoints:
            saved = saved_transmissions(job, rows[k], checkpoints[k], finish)
            stations[k] = saved if len(saved) == len(outcome.slots) else stations[k]
    slots = assemble_slots(stations, max(job.antennas))
    if _has_gaps(slots):
        slots = [
            old._replace(beams=new.beams) for old, new in zip(outcome.slots, slots, strict=True)
        ]
        record.outcome = replace(outcome, slots=slots)
        return record
    exact = scoring.score_slots(scenario, slots, job.settings)
    # A user whom a lost station was never to serve is left out, as the coordinator leaves it out.
    dropped = np.isin(scenario.serving, record.lost) & (exact.rates == 0)
    weights = scenario.weights * np.array(record.served) * ~dropped
    record.cautious = False
    record.outcome = replace(
        outcome,
        slots=exact.slots,
        rates=exact.rates,
        utility=float(mean_rate(exact.rates, weights, job.settings.beta)),
        history=outcome.history if began else exact.history,
    )
    return record


def _has_gaps(slots: Sequence[Slot]) -> bool:
    return any(np.isnan(slot.beams).any() for slot in slots)


def _starting_beams(
    parts: Sequence[Transmission], row: StationRow, mrt: np.ndarray
) -> list[Transmission]:
    """What a station held when the run ended before its first round."""
    beams = [mrt[part.user, : len(part.beam)] for part in parts]
    if row.start is not None and len(np.atleast_2d(row.start)) == len(parts):
        beams = list(np.atleast_2d(row.start))
    return [
        part._replace(beam=np.zeros_like(beam) if part.user == NOBODY else beam)
        for part, beam in zip(parts, beams, strict=True)
    ]
