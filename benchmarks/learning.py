"""`outage_rates` against `evaluate`, and a sweep's true outage against a Monte Carlo.

python benchmarks/learning.py
"""

import tempfile
import time

import numpy as np

import cobeam

NETWORKS, DRAWS, CHANNELS = 1000, 300, 10_000
rng = np.random.default_rng(0)


def normal(*shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def speed():
    scenarios = [cobeam.generate(seed=seed) for seed in range(NETWORKS)]
    Q, noise = np.stack([one.Q for one in scenarios]), scenarios[0].noise
    beams = normal(NETWORKS, *Q.shape[2:4])
    beams /= np.linalg.norm(beams, axis=-1, keepdims=True)
    cobeam.evaluate(scenarios[0], beams[0]), cobeam.outage_rates(Q, beams, noise)  # the imports
    began = time.process_time()
    one_by_one = [cobeam.evaluate(*pair).rates for pair in zip(scenarios, beams, strict=True)]
    between = time.process_time()
    at_once = cobeam.outage_rates(Q, beams, noise)
    slow, fast = 1e3 * np.diff([began, between, time.process_time()]) / NETWORKS
    print(f"evaluate {slow:.2f} ms a network, outage_rates {fast:.4f} ms: {slow / fast:.0f} times")
    print(f"largest difference {abs(at_once - one_by_one).max():.1e} bit/s/Hz")


def worst_outage(scenario, samples):
    """Of MRT on plain estimates, with none of the sweep's code."""
    sizes, vectors = np.linalg.eigh(scenario.Q)
    roots = vectors * np.sqrt(np.maximum(sizes, 0))[..., None, :]
    seen, later = (roots @ normal(*roots.shape[:3], count) for count in (samples, CHANNELS))
    Q = seen @ seen.conj().mT / samples
    beams = np.linalg.eigh(np.einsum("kkab->kab", Q))[1][..., -1]
    thresholds = 2 ** cobeam.outage_rates(Q, beams, scenario.noise) - 1
    power = abs(np.einsum("kjan,ka->njk", later.conj(), beams)) ** 2
    signal = np.einsum("njj->nj", power)
    return np.mean(signal < thresholds * (power.sum(-1) - signal + scenario.noise), axis=0).max()


def true_outage():
    grid = {"samples": [4, 16, 64], "algorithm": ["mrt"]}
    study = {"draws": DRAWS, "run": {"estimate": "plain"}, "grid": grid}
    with tempfile.TemporaryDirectory() as folder:
        swept = cobeam.sweep(study, folder, workers=1).metric("true_outage")
    for row in swept.itertuples():
        found = [worst_outage(cobeam.generate(seed=[0, d]), row.samples) for d in range(DRAWS)]
        print(
            f"{row.samples} samples: sweep {row.value:.2%} ± {row.ci_high - row.value:.2%}, "
            f"Monte Carlo {np.mean(found):.2%} ± {1.96 * np.std(found) / DRAWS**0.5:.2%}"
        )


speed()
true_outage()
