import cvxpy as cp
import numpy as np
import pytest
from maths_helpers import assert_monotone, mrt_state, sca_turn, solve, turn_of
from random_networks import networks, surrounded

from cobeam_maths import factors
from cobeam_maths.methods.sca import Sca
from cobeam_maths.outage.rayleigh import GAIN_FLOOR, gains, rates
from cobeam_maths.solvers import conic, fast
from cobeam_maths.solvers.registry import SOLVERS
from cobeam_maths.surrogate import bars_at, joint_bound, station_bound
from cobeam_maths.utility import mean_rate
from protocol.settings import Settings

pytestmark = pytest.mark.filterwarnings("error")
SHAPES = {  # stations, antennas, rank, kind
    "full": (3, 4, None, "paper"),
    "low-rank": (3, 4, 2, "paper"),
    "diagonal": (4, 3, None, "diagonal"),
    "crowded": (5, 2, None, "paper"),
    "spread": (4, 4, None, "spread"),
}


def shaped(shape, draws, snr_db):
    stations, antennas, rank, kind = SHAPES[shape]
    return networks(draws, stations, antennas, snr_db, 0.4, rank, kind)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_certified_turn_equals_the_papers_problem(shape):
    compared = 0
    for snr_db, beta in [(-10, 0.0), (10, 0.5), (10, 8.0), (30, 1.0), (30, 0.0), (70, 2.0)]:
        Q = shaped(shape, 1, snr_db)
        stations = Q.shape[1]
        weights, outage = np.arange(1.0, stations + 1), np.linspace(0.05, 0.3, stations)
        beams, T = mrt_state(Q)
        start, at = beams[:, 1, :, None], bars_at(T, weights, outage, beta)
        V, certified = sca_turn(Q[:, 1], 1, start, T, weights, outage, beta)
        assert certified
        clarabel = Settings(solver="clarabel")
        _, solved, optimum = conic.solve({1: Q[0, 1]}, {1: start[0]}, at.take(0), clarabel)
        if solved:
            compared += 1
            assert station_bound(at, 1)(gains(Q[:, 1], V))[0] == pytest.approx(optimum, abs=2e-6)
    assert compared >= 5


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("beta", [0.0, 0.5, 1.0, 2.0, 128.0])
def test_turns_are_monotone_and_certified(shape, beta):
    Q = np.concatenate([shaped(shape, 4, snr_db) for snr_db in range(-10, 71, 20)])
    weights = np.ones(Q.shape[1])
    beams, T = mrt_state(Q)
    states = [beams[:, k, :, None] for k in range(len(weights))]
    history, certified = [mean_rate(rates(T, 0.1), weights, beta)], []
    for k in list(range(len(weights))) * 6:
        states[k], done = sca_turn(Q[:, k], k, states[k], T, weights, 0.1, beta)
        T[:, k] = gains(Q[:, k], states[k])
        assert (factors.power(states[k]) <= 1 + 1e-12).all()
        history.append(mean_rate(rates(T, 0.1), weights, beta))
        certified.append(done)
    assert_monotone(history, slack=GAIN_FLOOR)
    assert np.mean(certified) > 0.99
    assert (history[-1] > 1.05 * history[0]).any()


def test_the_derivatives_of_both_bounds_match_finite_differences():
    T = mrt_state(networks(1, 3, 2))[1]
    at = bars_at(T, np.array([1.0, 2, 3]), np.array(0.3), 2.5)
    T = T * np.random.default_rng(0).uniform(0.8, 1.2, T.shape)
    value, slope, curvature = joint_bound(at, T)
    for k, j in np.ndindex(3, 3):
        step = np.zeros_like(T)
        step[0, k, j] = 1e-5
        up, down = joint_bound(at, T + step), joint_bound(at, T - step)
        assert (up[0] - down[0]) / 2e-5 == pytest.approx(slope[0, k, j], rel=1e-5)
        assert (down[1] - up[1])[0, :, j] / 2e-5 == pytest.approx(curvature[0, j, k], rel=1e-4)
    alone = station_bound(at, 1, T)(T[:, 1])
    for found, expected in zip(alone, (value, slope[:, 1], curvature[:, :, 1, 1]), strict=True):
        assert found == pytest.approx(expected)


def test_the_solver_of_any_rank_agrees_with_the_vector_one():
    Q = shaped("crowded", 20, 20)
    beams, T = mrt_state(Q)
    bound = station_bound(bars_at(T, np.ones(5), np.array(0.1), 1.0), 0)
    quick = sca_turn(Q[:, 0], 0, beams[:, 0, :, None], T, np.ones(5), 0.1, 1.0)[0]
    with np.errstate(all="ignore"):
        sure, certified = fast.maximise_any_rank(Q[:, 0], bound, beams[:, 0, :, None])
    assert certified.all()
    assert bound(gains(Q[:, 0], sure))[0] == pytest.approx(
        bound(gains(Q[:, 0], quick))[0], abs=3e-7
    )


@pytest.mark.parametrize(("stations", "kind"), [(3, "paper"), (7, "diagonal")])
def test_rank_reduction_is_exact_where_a_vector_must_exist(stations, kind):
    row = networks(5, stations, 5, kind=kind)[:, 0]
    V = np.random.default_rng(0).standard_normal((5, 5, 8)).view(complex) / 7
    vector = factors.reduce_rank(row, V)
    assert vector.shape[-1] == 1
    assert gains(row, vector) == pytest.approx(gains(row, V), rel=1e-8)
    assert (factors.power(vector) <= factors.power(V) * (1 + 1e-12)).all()


def test_a_true_rank_two_optimum_is_found_and_then_extracted():
    Q, settings = surrounded(), (np.ones(7), 0.1, 32.0)
    beams, T = mrt_state(Q)
    V = beams[0, :, None]
    for _ in range(40):
        V, certified = sca_turn(Q[0], 0, V, T, *settings)
        T[0] = gains(Q[0], V)
    assert certified and V.shape == (2, 2)
    assert T[0, 1:] == pytest.approx(T[0, 1], rel=1e-2)

    def utility(beam):
        return mean_rate(rates([gains(Q[0], beam[:, None]), *T[1:]], 0.1), np.ones(7), 32.0)

    def extract(V):
        return Sca(Settings(utility=32.0)).extract(turn_of(Q[0], 0, V, T, *settings, seed=3)).beam

    beam = extract(V)
    assert beam == pytest.approx(extract(V[:, ::-1] * 1j))
    assert np.linalg.norm(beam) ** 2 == pytest.approx(factors.power(V))
    assert utility(beam) > utility(np.array([np.linalg.norm(beam), 0]))


@pytest.mark.parametrize("algorithm", ["sca", "central"])
def test_a_run_that_needs_extraction_reports_the_rates_of_its_vectors(algorithm):
    Q = np.stack([networks(1, 7, 2)[0], surrounded()])
    outcome = solve(Q, algorithm, 32.0)[1]
    assert outcome.history_is_estimate and outcome.uncertified == 0
    assert outcome.utility < outcome.history[-1]
    assert outcome.rates == pytest.approx(rates(gains(Q[1], outcome.beams[..., None]), 0.1))
    assert outcome.utility == pytest.approx(solve(Q[1:], algorithm, 32.0)[0].utility)
    if algorithm == "sca":
        assert outcome.values == 42 * (7 * (outcome.rounds + 1) + 1)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_each_solver_finds_the_best_beam_of_a_known_matrix(solver, dtype):
    if solver == "ecos":
        pytest.importorskip("ecos")  # it has no wheel for ARM, or after Python 3.12
    Q = np.array([[2, -1j], [1j, 2]], dtype).reshape(1, 1, 1, 2, 2)
    outcome = solve(Q, "sca", solver=solver, start=[[[1, 0]]], tolerance=1e-7)[0]
    assert gains(Q[0, 0], outcome.beams.T) == pytest.approx(3, rel=1e-5)
    assert outcome.uncertified == 0


def test_a_failing_solver_keeps_the_beam_and_is_named(monkeypatch):
    def fail(*_, **__):
        raise cp.SolverError

    monkeypatch.setattr(cp.Problem, "solve", fail)
    Q = networks(1, 2, 2)
    outcome = solve(Q, "sca", solver="clarabel")[0]
    assert outcome.beams == pytest.approx(mrt_state(Q)[0][0])
    assert outcome.uncertified == 2 and "solver failed" in outcome.failure


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        ("sca", {"solver": "ecos"}),
        ("sca", {"as_published": True}),
        ("central", {"as_published": True}),
    ],
)
def test_the_variants_climb_with_an_absent_link_and_padding(algorithm, options):
    if "solver" in options:
        pytest.importorskip(options["solver"])
    Q = networks(1, 3, 3)
    Q[0, 0, 1] = Q[0, 2, :, 2] = Q[0, 2, :, :, 2] = 0
    outcome = solve(Q, algorithm, 1.0, max_rounds=2, **options)[0]
    assert_monotone(outcome.history)
    assert outcome.uncertified == 0 and outcome.beams[2, 2] == 0
    assert outcome.utility > 1.02 * outcome.history[0]


def test_as_published_keeps_a_gain_at_delta():
    Q = networks(1, 2, 2, 0, rank=1)[0]
    beams = np.array([np.linalg.eigh(Q[0, 1])[1][:, 0], mrt_state(Q)[0][1]])  # a perfect null
    T = gains(Q, beams[..., None])
    turn = Q[0], 0, beams[0, :, None], T, [1e-9, 1], 0.1, 0.0
    assert gains(Q[0], sca_turn(*turn)[0])[1] < 0.1 * GAIN_FLOOR
    assert gains(Q[0], sca_turn(*turn, as_published=True)[0])[1] > 0.9 * GAIN_FLOOR
