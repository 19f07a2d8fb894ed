import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cobeam_maths import slots
from cobeam_maths.network import Network
from cobeam_maths.outage import rayleigh

BUDGET = -np.log(0.9)
UNEVEN = Network.complete(3, np.array([0, 2, 0, 0, 2]))  # station 1 has no user


def covariances(network, antennas=2):
    h = np.random.default_rng(0).normal(size=(len(network.link_user), antennas, antennas, 2))
    h = h.view(complex)[..., 0]
    return h @ h.conj().mT


def test_a_sparse_slot_has_the_rates_of_its_table_with_zeros():
    station, user = np.nonzero([[1, 1, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1], [1, 0, 0, 1]])
    network, noise = Network(4, np.arange(4), station, user), np.array([1, 2, 0.5, 3])
    Q, beams = covariances(network), np.array([[1, 0], [0.6, 0.8j], [0, 1], [0.1, 0.2]])
    table = np.zeros((4, 4))
    table[station, user] = np.einsum("la,lab,lb->l", beams[station].conj(), Q, beams[station]).real
    (slot,) = slots.equal_slots(network, beams)
    found = slots.rate_slot(slot, network, Q, 0.1, noise=noise).rates
    assert_allclose(found, rayleigh.rates(table / noise, 0.1))
    no_rays = np.zeros((len(Q), 2))
    assert_allclose(
        slots.rate_slot(slot, network, Q, 0.1, noise=noise, mean=no_rays).rates, found, 1e-5
    )


def test_equal_slots_repeat_the_users_of_a_station_that_has_fewer():
    found = slots.equal_slots(UNEVEN, np.ones((5, 2)))
    assert [slot.users.tolist() for slot in found] == [[0, -1, 1], [2, -1, 4], [3, -1, 1]]
    assert not any(slot.beams[1].any() for slot in found)
    rated = [slot._replace(rates=np.array([3.0, 0, 3])) for slot in found]
    assert_allclose(slots.user_rates(rated, 5), [1, 2, 1, 1, 1])


def test_tdma_gives_each_user_an_equal_share_of_a_lone_link_in_either_form():
    Q, beams = covariances(UNEVEN), np.tile([1.0, 0], (5, 1))
    compact = slots.equal_slots(UNEVEN, beams, in_turn=True)
    spelt_out = [
        slots.Slot(1 / 5, slot.users, slot.beams * sends[:, None], slot.rates)
        for slot in compact
        for sends in np.eye(3)[slot.users >= 0]
    ]
    alone = np.log2(1 + BUDGET * Q[UNEVEN.direct_link, 0, 0].real)
    assert len(spelt_out) == 5
    for schedule in (compact, spelt_out):
        assert sum(slot.share for slot in schedule) == pytest.approx(1)
        rated = [slots.rate_slot(slot, UNEVEN, Q, 0.1) for slot in schedule]
        assert_allclose(slots.user_rates(rated, 5), alone / 5)


def test_the_stations_transmissions_make_up_the_slots_again():
    beams = np.array([[1, 2j], [3, 0], [4, 5], [6, 7], [8j, 0]])
    sent = slots.equal_slots(UNEVEN, beams)
    parts = [slots.transmissions(sent, k, antennas) for k, antennas in enumerate((2, 2, 1))]
    for before, after in zip(sent, slots.assemble_slots(parts, 2), strict=True):
        for one, other in zip(before, after, strict=True):
            assert_array_equal(one, other)
