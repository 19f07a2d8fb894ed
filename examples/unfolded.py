"""A learned method, from its training to the figures of a paper. It needs JAX: pip install jax.

    python examples/unfolded.py [FOLDER] [--small]

It trains an unfolded network on estimated covariances, runs it as one process a station, and sweeps
it against three built-in methods over the number of channel samples. It writes true.png and
interference.png, and each as a PDF.
"""

import argparse
from pathlib import Path

import numpy as np

import cobeam

NETWORK = {"model": "random", "stations": 4, "antennas": 4, "rank": 2, "snr_db": 20}


# A layer has two steps. `xp` is NumPy at a station, and JAX's NumPy in training.
def price(xp, interference, layer):
    """What a user asks for a unit of interference. The layer's two weights are learned."""
    return xp.exp(layer[0]) / (1 + interference) ** layer[1]


def steered(xp, own, leakage, beam):
    """One power iteration towards the best beam for the own link against the priced leakage."""
    direction = xp.linalg.solve(xp.eye(beam.shape[-1]) + leakage, own @ beam[..., None])[..., 0]
    return direction / xp.linalg.norm(direction, axis=-1, keepdims=True)


class Unfolded(cobeam.Method):
    """The layers as stations play them, one a round. weights: (layers, 2)."""

    def __init__(self, weights: np.ndarray):
        self.weights = weights

    def schedule(self, stations: int) -> cobeam.Schedule:
        phases = [cobeam.Phase(self.ask, to="all"), cobeam.Phase(self.steer, gains="column")]
        return cobeam.Schedule(round=phases, layers=len(self.weights))

    def ask(self, turn: cobeam.Turn) -> cobeam.Move:
        interference = turn.column.sum() - turn.column[turn.station]
        asked = price(np, interference, self.weights[turn.round - 1])
        return cobeam.Move(send=dict.fromkeys(turn.to, asked))

    def steer(self, turn: cobeam.Turn) -> cobeam.Move:
        leakage = sum(asked * turn.row[user] for user, (asked,) in turn.heard.items())
        return cobeam.Move(beam=steered(np, turn.row[turn.station], leakage, turn.beam))


def unfolded_beams(xp, Q, weights):
    """The same layers on many networks at once. Q: (draws, K, K, Nt, Nt), over the noise."""
    own, is_cross = np.einsum("dkkab->dkab", Q), 1 - np.eye(Q.shape[1])
    beams = np.linalg.eigh(own)[1][..., -1]  # MRT, from which every method starts
    for layer in weights:
        gains = xp.einsum("dka,dkjab,dkb->dkj", beams.conj(), Q, beams).real
        prices = price(xp, (gains * is_cross).sum(axis=1), layer)
        beams = steered(xp, own, xp.einsum("dj,kj,dkjab->dkab", prices, is_cross, Q), beams)
    return beams


def train(layers: int, draws: int, steps: int) -> np.ndarray:
    """Choose beams on the estimates, and raise the geometric mean rate on the true covariances."""
    import jax

    study = {"scenario": NETWORK, "run": {"samples": 16}}
    data = cobeam.stack_draws(study, draws=draws, seed=1)  # the sweep's seed is 0
    seen = data.Q * (data.power[:, :, None] / data.noise[:, None, :])[..., None, None]

    def log_utility(weights):
        beams = unfolded_beams(jax.numpy, seen, weights) * np.sqrt(data.power)[..., None]
        return jax.numpy.log(cobeam.outage_rates(data.true_Q, beams, data.noise)).mean()

    climb, weights, found = jax.jit(jax.value_and_grad(log_utility)), np.zeros((layers, 2)), []
    for _ in range(steps):
        value, gradient = climb(weights)
        weights = weights + np.asarray(gradient)
        found.append(np.exp(value))
    print(f"training took the utility from {found[0]:.3f} to {found[-1]:.3f} bit/s/Hz")
    return weights


def interference(scenario: cobeam.Scenario, result: cobeam.Result) -> float:
    """A metric of our own: the true interference at a user over its noise, on average."""
    total = 0.0
    for slot in result.slots:
        gains = np.einsum("ka,kjab,kb->kj", slot.beams.conj(), scenario.Q, slot.beams).real
        if not slot.in_turn:
            total += slot.share * np.mean((gains.sum(axis=0) - gains.diagonal()) / scenario.noise)
    return total


def main(folder: Path, small: bool) -> None:
    from matplotlib.figure import Figure

    weights = train(2, 16, 20) if small else train(4, 200, 200)
    result = cobeam.run(
        cobeam.generate(**NETWORK),
        algorithm=Unfolded,
        parameters={"weights": weights},
        utility="geometric",
    )
    print("on one process a station:", result)

    ours = {"name": "Unfolded", "algorithm": Unfolded, "parameters": {"weights": weights}}
    trusting = {"name": "pricing, plain estimates", "algorithm": "pricing", "estimate": "plain"}
    study = {
        "draws": 3 if small else 50,
        "scenario": NETWORK,
        "run": {"utility": "geometric"},
        "grid": {
            "samples": [4, 64] if small else [4, 8, 16, 32, 64],
            "algorithm": [ours, "pricing", "sketch", "mrt", trusting],
        },
    }
    metrics = {"interference": interference}
    sweep = cobeam.sweep(study, folder / "sweep", metrics=metrics, workers=1 if small else None)
    for warning in sweep.warnings:
        print("warning:", warning)

    true = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = true.subplots(1, 2)
    cobeam.plot(sweep, "samples", metric="true_outage", ax=left)
    cobeam.plot(sweep, "samples", metric="delivered", ax=right)
    left.axhline(0.1, color="black", linewidth=0.6)  # the promise
    right.get_legend().remove()
    labels = {"interference": "Interference over noise"}
    own = cobeam.plot(sweep, "samples", metric="interference", labels=labels)
    for suffix in ("png", "pdf"):
        true.savefig(folder / f"true.{suffix}", dpi=110)
        own.savefig(folder / f"interference.{suffix}")
    print(sweep.latex(["delivered", "true_outage"], panel={"samples": [4, 64]}, intervals=True))
    print(f"saved the figures in {folder}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("results/unfolded"))
    parser.add_argument("--small", action="store_true", help="2 layers and 3 draws")
    main(**vars(parser.parse_args()))
