"""The rates of given beams and of the baselines on a whole scenario, and `cobeam.evaluate`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobeam.checking import given
from cobeam.results.result import Result
from cobeam.results.summary import Setup, job_of, result_of
from cobeam_base.caveats import Caveat
from cobeam_base.options import Call, takes
from cobeam_maths import baselines
from cobeam_maths.antennas import within_limit
from cobeam_maths.slots import Outcome, Slot, by_user, equal_slots, largest, rate_slot, user_rates
from protocol.settings import Scoring, Settings
from scenarios.opening import ScenarioLike, as_scenario
from scenarios.scenario import Scenario

SUSPECT_GAIN = 1.5


@dataclass(frozen=True)
class EvaluateCall(Call, Scoring):
    scenario: ScenarioLike
    beams: object


@takes(EvaluateCall)
def evaluate(call: EvaluateCall) -> Result:
    """Score beams made elsewhere.

    scenario: a Scenario or its file.
    beams: an array (K, Nt) in sqrt(W), or (J, Nt) for equal slots where stations have several
        users; a result or its slots; a file of either; or stations' beam.json, or their folder.
    """
    scenario, beams = as_scenario(call.scenario), call.beams
    settings = Settings.of(call.part(Scoring))
    caveats: list[Caveat] = []
    outcome = score_slots(scenario, given.slots(scenario, beams, caveats), settings)
    if not isinstance(beams, Result):
        caveats += _likely_slips(scenario, outcome, settings)
    setup = Setup(job_of(scenario, settings), "evaluate", basis=scenario.basis, caveats=caveats)
    rivals = baseline_rates(scenario, settings.fading)
    return result_of(setup, outcome, served_users(scenario), rivals)


def _likely_slips(scenario: Scenario, outcome: Outcome, settings: Settings) -> Iterator[Caveat]:
    """Beams in another convention or unit are still valid beams, so only their looks can tell."""
    slot = largest(outcome.slots)
    sends = slot.power > 0
    if not sends.any():
        return
    if np.allclose(slot.power[sends], 1) and (scenario.power[sends] > 1.01).all():
        yield Caveat(
            "unit-norm-beams",
            "every beam has a power of 1 W, below its limit. Beams are in sqrt(W): multiply those "
            "of unit norm by the root of the power.",
        )
    slips: dict[str, Callable[[np.ndarray], np.ndarray]] = {"conjugated": np.conj}
    if len(slot.beams) == slot.beams.shape[1]:
        slips["transposed"] = np.transpose
    gains = own_gains(scenario, slot)[sends]
    for how, undo in slips.items():
        others = [one._replace(beams=undo(one.beams)) for one in outcome.slots]
        if np.mean(own_gains(scenario, largest(others))[sends] > gains) >= 0.75:
            utility = score_slots(scenario, others, settings).utility
            if utility > SUSPECT_GAIN * outcome.utility:
                yield Caveat(
                    "beams-look-wrong",
                    f"{how}, these beams would give {utility:.4g} and not {outcome.utility:.4g}. "
                    "Check that each row is a station's vector to transmit, as it is.",
                )


def own_gains(scenario: Scenario, slot: Slot) -> np.ndarray:
    """(K,): the mean power that each station's user gets from its beam, W."""
    direct = scenario.link_Q[scenario.network.direct_link[slot.users]]
    return np.einsum("ka,kab,kb->k", slot.beams.conj(), direct, slot.beams).real


def served_users(scenario: Scenario) -> np.ndarray:
    """(J,): which users have a direct link that is not zero."""
    return np.einsum("jaa->j", scenario.link_Q[scenario.network.direct_link]).real > 0


def score_slots(scenario: Scenario, slots: Sequence[Slot], settings: Settings) -> Outcome:
    """Slots with beams in sqrt(W), their rates and their utility."""
    weights = scenario.weights * served_users(scenario)
    return Outcome.of_slots(rated_slots(scenario, slots, settings.fading), weights, settings.beta)


def rated_slots(scenario: Scenario, slots: Sequence[Slot], fading: str = "exact") -> list[Slot]:
    """The slots, with the rates that the scenario's fading model supports."""
    noise = scenario.noise + scenario.rest
    channels: dict[str, Any] = {
        "noise": noise,
        "mean": scenario.link_mean if fading == "exact" else None,
        "rest_share": scenario.rest / noise,
    }
    network, Q = scenario.network, scenario.link_Q
    return [rate_slot(slot, network, Q, scenario.outage, **channels) for slot in slots]


def mrt_beams(scenario: Scenario) -> np.ndarray:
    """(J, Nt): each user's beam of the highest gain, as strong as its station may send it."""
    direct = scenario.link_Q[scenario.network.direct_link]
    beams = within_limit(
        baselines.mrt(direct[:, None], 0), scenario.antenna_limits[scenario.serving]
    )
    return beams * np.sqrt(scenario.power[scenario.serving, None])


def baseline_rates(scenario: Scenario, fading: str = "exact") -> tuple[np.ndarray, np.ndarray]:
    """The users' rates under MRT in each equal slot, (U, J), and under TDMA, (J,)."""
    beams = mrt_beams(scenario)
    mrt, tdma = (
        rated_slots(scenario, equal_slots(scenario.network, beams, in_turn), fading)
        for in_turn in (False, True)
    )
    by_slot = np.array([by_user(slot, slot.rates, scenario.users) for slot in mrt])
    return by_slot, user_rates(tdma, scenario.users)
