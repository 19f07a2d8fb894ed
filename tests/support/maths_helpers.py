"""Short ways to call the maths from its tests."""

import numpy as np

from cobeam_maths import baselines, batch
from cobeam_maths.draws import Problems
from cobeam_maths.interface import Turn
from cobeam_maths.methods.registry import METHODS
from cobeam_maths.methods.sca import Sca
from cobeam_maths.network import Network
from cobeam_maths.outage.rayleigh import gain_table
from cobeam_maths.slots import Slot
from protocol.settings import Settings


def scaled(Q, power, noise):
    """Dense covariances (K, K, Nt, Nt) in units of each station's power and each user's noise."""
    ratio = np.reshape(power, (-1, 1)) / np.reshape(noise, (1, -1))
    return np.asarray(Q, complex) * ratio[..., None, None]


def solve(Q, algorithm, beta=0.0, weights=None, start=None, **options):
    settings = Settings.of({"algorithm": algorithm, "utility": beta, **options})
    weights = np.ones(Q.shape[1]) if weights is None else weights
    problems = Problems.of(Network.complete(Q.shape[1]), Q, weights, 0.1)
    if start is None:
        return batch.solve(problems, settings)
    outcomes = []
    for draw, beams in enumerate(np.asarray(start, complex)):
        one = problems.take([draw])
        one.given = [Slot(1.0, one.network.serving, beams, np.zeros(len(beams)))]
        outcomes += METHODS[algorithm].build(settings, ()).solve_batch(one)
    return outcomes


def turn_of(row, station, V, T, weights, outage, beta, **more):
    """The Turn of a station with this row and factor, under the gains T (..., K, K)."""
    stations = T.shape[-1]
    blank = {"heard": {}, "state": {}, "to": (), "round": 1, "seed": 0, "start": 0, "caution": 0}
    return Turn(
        station=station,
        stations=stations,
        network=Network.complete(stations),
        row=row,
        beam=V,
        column=T[..., station],
        table=T,
        beta=beta,
        weights=np.broadcast_to(weights, T.shape[:-1]),
        outage=np.broadcast_to(outage, stations),
        **(blank | more),
    )


def sca_turn(*arguments, **options):
    """The new factor of one turn of Algorithm 2, and whether it is certified."""
    move = Sca(Settings.of(options)).move(turn_of(*arguments))
    return move.beam, move.certified


def mean_utility(outcomes):
    return np.mean([outcome.utility for outcome in outcomes])


def mrt_state(Q):
    """MRT beams (..., K, Nt) and their gain table."""
    beams = np.stack([baselines.mrt(Q[..., k, :, :, :], k) for k in range(Q.shape[-3])], -2)
    return beams, gain_table(Q, beams)


def assert_monotone(history, slack=1e-6):
    history = np.asarray(history)
    assert (np.diff(history, axis=0) >= -slack * history[1:]).all()
