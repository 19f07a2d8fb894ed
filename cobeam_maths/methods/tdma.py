"""TDMA: each user has the air alone for 1/J of the time, with MRT at the same peak power."""

from functools import lru_cache

import numpy as np

from cobeam_maths import baselines, slots
from cobeam_maths.draws import Problems
from cobeam_maths.interface import Move, Phase, Schedule, Turn
from cobeam_maths.methods.common import SelfScored
from cobeam_maths.network import NOBODY, Network
from cobeam_maths.outcome import Outcome
from cobeam_maths.slots import Transmission
from cobeam_maths.utility import mean_rate


class Tdma(SelfScored):
    """Slot s holds every station's user s, and the stations send in it one at a time."""

    def schedule(self, stations: int) -> Schedule:
        return Schedule(opening=[Phase(self.transmit)])

    def transmit(self, turn: Turn) -> Move:
        network = turn.network
        users = network.users_of(turn.station)
        direct = turn.users.searchsorted(users)
        mean = None if turn.mean is None else turn.mean[direct]
        rest_share = np.broadcast_to(turn.rest_share, network.users)[users]
        beams, rates = baselines.alone(turn.row[direct], mean, turn.outage[users], rest_share)
        sent = []
        for number, share in enumerate(_shares(network)):
            one = Transmission(share, NOBODY, np.zeros(turn.row.shape[-1], complex), 0.0, True)
            if number < len(users):
                rate = float(rates[number])
                one = Transmission(share, int(users[number]), beams[number], rate, True)
            sent.append(one._asdict())
        return Move(state={"transmissions": sent})

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        network, direct = problems.network, problems.network.direct_link
        mean = None if problems.mean is None else problems.mean[:, direct]
        beams, alone = baselines.alone(
            problems.Q[:, direct], mean, problems.outage, problems.rest_share
        )
        rates = alone / network.users
        outcomes = []
        means = mean_rate(rates, problems.weights, self.settings.beta).tolist()
        for b, utility in enumerate(means):
            sent = [
                slot._replace(rates=np.where(slot.users == NOBODY, 0.0, alone[b, slot.users]))
                for slot in slots.equal_slots(network, beams[b], in_turn=True)
            ]
            outcomes.append(
                Outcome(sent[0].beams, rates[b], utility, [utility], slots=sent, values_history=[0])
            )
        return outcomes


@lru_cache(1)
def _shares(network: Network) -> list[float]:
    """Of each slot. It takes a look at every station, so those of one process share it."""
    nothing = np.zeros((network.users, 0))
    return [float(slot.share) for slot in slots.equal_slots(network, nothing, in_turn=True)]
