"""The uma and umi models against 3GPP's calibration curves, and against Sionna's eigenvalues.

    python benchmarks/calibration.py [--drops 40] [--plot docs/images/calibration.png]

The set-up is that of TR 38.901 §7.8.1 and §7.8.2: 6 GHz, 20 MHz, 19 wrapped sites, every cell at
full power, and users dropped evenly and attached to the strongest cell. It exits 1 on a miss.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np

from scenarios.generators.tr38901 import INDOOR, LOS, NLOS, Environment, UMa, UMi, noise_w
from scenarios.generators.urban.antennas import PortArray
from scenarios.generators.urban.city import City, HeardLinks
from scenarios.generators.urban.sites import Lattice

PERCENTILES = (5, 10, 25, 50, 75, 90, 95)
# In dB, with the tolerance last. Coupling loss and SIR: 3GPP R1-165974 and R1-165975, as listed in
# Fraunhofer HHI's QuaDRiGa 2.8.1. SINR: the mean of 21 companies, from NVIDIA's Sionna.
CURVES = {
    ("UMa", "7.8.1", "loss"): ((86.0, 93.7, 106.1, 120.3, 133.9, 144.7, 150.4), 1.75),
    ("UMa", "7.8.1", "SIR"): ((-1.0, 0.1, 2.9, 8.6, 16.5, 23.4, 25.6), 0.6),
    ("UMa", "7.8.1", "SINR"): ((-9.5, -4.6, 0.4, 5.8, 14.0, 21.7, 24.7), 1),
    ("UMa", "7.8.2/1", "loss"): ((88.8, 95.0, 106.0, 118.0, 130.7, 141.4, 147.1), 2),
    ("UMa", "7.8.2/1", "SIR"): ((-3.1, -1.9, 0.5, 4.4, 10.9, 18.8, 24.5), 1),
    ("UMa", "7.8.2/2", "loss"): ((93.5, 99.9, 111.0, 122.9, 135.4, 145.7, 151.4), 1.75),
    ("UMa", "7.8.2/2", "SIR"): ((-3.7, -2.6, -0.4, 2.9, 8.1, 14.2, 18.1), 1),
    ("UMi", "7.8.1", "loss"): ((74.8, 82.0, 96.2, 112.2, 125.8, 136.4, 142.3), 1.75),
    ("UMi", "7.8.1", "SIR"): ((-1.7, -0.5, 2.1, 7.3, 14.9, 22.1, 24.9), 0.6),
    ("UMi", "7.8.1", "SINR"): ((-7.0, -3.2, 0.5, 5.5, 13.1, 20.7, 23.9), 1),
    ("UMi", "7.8.2/1", "loss"): ((77.4, 83.1, 93.6, 106.2, 117.9, 127.5, 132.3), 2),
    ("UMi", "7.8.2/1", "SIR"): ((-3.5, -2.3, -0.1, 3.5, 9.2, 16.3, 21.0), 1.5),
    ("UMi", "7.8.2/2", "loss"): ((82.3, 87.4, 97.5, 109.6, 121.1, 130.8, 135.7), 1.75),
    ("UMi", "7.8.2/2", "SIR"): ((-3.8, -2.7, -0.6, 2.5, 7.3, 13.2, 16.7), 1),
}
# The median shares of the top 1, 2 and 4 eigenvalues in Sionna 2.2.0's V16.1 channels at 6 GHz,
# by slants, rows and columns.
SHARES = {
    ("UMa", (1, 1, 8)): {
        LOS: (0.95, 0.98, 1),
        NLOS: (0.47, 0.75, 0.97),
        INDOOR: (0.52, 0.79, 0.98),
    },
    ("UMa", (1, 4, 8)): {
        LOS: (0.95, 0.98, 0.99),
        NLOS: (0.46, 0.72, 0.94),
        INDOOR: (0.51, 0.76, 0.95),
    },
    ("UMa", (1, 8, 1)): {LOS: (0.98, 1, 1), NLOS: (0.90, 0.99, 1)},
    ("UMa", (1, 8, 4)): {LOS: (0.95, 0.98, 1), NLOS: (0.57, 0.83, 0.97)},
    ("UMa", (2, 4, 8)): {LOS: (0.93, 0.96, 0.98), NLOS: (0.37, 0.58, 0.79)},
    ("UMi", (1, 1, 8)): {
        LOS: (0.96, 0.99, 1),
        NLOS: (0.37, 0.63, 0.92),
        INDOOR: (0.51, 0.79, 0.98),
    },
}
SHARE_TOLERANCE = 0.08
MODELS = {"UMa": (UMa(6, 25), 500), "UMi": (UMi(6, 10), 200)}
ARRAYS = {
    "7.8.1": PortArray((1, 1, 1), subarray=10, tilt_deg=12),
    "7.8.2/1": PortArray((1, 1, 4), subarray=4, tilt_deg=12),
    "7.8.2/2": PortArray((1, 1, 1), subarray=1, tilt_deg=0),
}


def drop(
    name: str, array: PortArray, rings: int, users: int, indoor: float, seed: list
) -> HeardLinks:
    """The links of about so many users, in a new city."""
    model, distance_m = MODELS[name]
    rng = np.random.default_rng(seed)
    city = City(model, Lattice(rings, distance_m), array, rng)
    return city.heard(city.scatter(rng.integers(len(city.sites.places), size=users), indoor, rng))


def coupling_gains(section: str, heard: HeardLinks) -> np.ndarray:
    """(users, cells), with the antenna's gain."""
    array, links = ARRAYS[section], heard.factors
    if section == "7.8.1":  # along the geometric direction, without spreads
        gains = heard.paths.gain[heard.path] * array.port_gain(links.azimuth, links.zenith)
    else:  # the columns form one port, and the user averages its two polarisations
        Q, _ = array.covariances(replace(links, diffuse=links.diffuse * (1 + links.leakage)))
        gains = Q.sum(axis=(1, 2)).real / array.size / 2
    return gains.reshape(heard.station.shape)


def levels_db(model: Environment, gains: np.ndarray) -> dict[str, np.ndarray]:
    own = gains.max(axis=1)
    others = gains.sum(axis=1) - own
    noise = noise_w(20e6) / 10 ** (model.power_dbm / 10 - 3)
    ratios = {"loss": 1 / own, "SIR": own / others, "SINR": own / (others + noise)}
    return {quantity: 10 * np.log10(ratio) for quantity, ratio in ratios.items()}


def curves(name: str, section: str, drops: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Every user's coupling loss, SIR and SINR, over drops of 570 users."""
    heard = (drop(name, ARRAYS[section], 2, 570, 0.8, [seed, number]) for number in range(drops))
    gains = np.concatenate([coupling_gains(section, one) for one in heard])
    return levels_db(MODELS[name][0], gains)


def shares(name: str, shape: tuple, drops: int, seed: int = 0) -> dict[int, np.ndarray]:
    """By state, the median shares on links from the nearest site's facing sector."""
    array, found, states = PortArray(shape, subarray=1, tilt_deg=0), [], []
    for number in range(drops):
        heard = drop(name, array, 0, 100, 0.3, [seed, number])
        facing = np.cos(heard.factors.azimuth) > 0.5
        levels = np.linalg.eigvalsh(array.covariances(heard.factors[facing])[0])[:, ::-1]
        found.append(levels.cumsum(axis=1)[:, [0, 1, 3]] / levels.sum(axis=1, keepdims=True))
        states.append(heard.paths.state[heard.path[facing]])
    every, state = np.concatenate(found), np.concatenate(states)
    return {one: np.median(every[state == one], axis=0) for one in (LOS, NLOS, INDOOR)}


def plot(measured: dict, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 6.4), layout="constrained")
    panels = dict(zip(MODELS, figure.subplots(2, 2, sharey=True), strict=True))
    colours = {"7.8.1": "#0072B2", "7.8.2/1": "#D55E00", "7.8.2/2": "#009E73", "SINR": "#555555"}
    shown = np.linspace(0.5, 99.5, 199)
    for (name, section, quantity), (points, _) in CURVES.items():
        axes = panels[name][0 if quantity == "loss" else 1]
        colour = colours.get(quantity, colours[section])
        levels = np.percentile(measured[name, section][quantity], shown)
        axes.plot(levels, shown, color=colour, lw=1.3, label=f"§{section} {quantity}")
        axes.plot(points, PERCENTILES, "o", color=colour, ms=5, mfc="white")
    for name, (loss, ratio) in panels.items():
        loss.set(xlabel=f"{name}: coupling loss, dB", ylabel="users below, %", ylim=(0, 100))
        ratio.set(xlabel=f"{name}: SIR or SINR, dB", xlim=(-12, 30))
        for axes in (loss, ratio):
            axes.grid(alpha=0.25)
            axes.legend(frameon=False, loc="lower right")
    figure.suptitle("Lines: cobeam. Circles: 3GPP's calibration results for TR 38.901")
    figure.supxlabel(
        "Points: 3GPP R1-165974 and R1-165975, as listed in QuaDRiGa 2.8.1 (Fraunhofer HHI); "
        "SINR as listed in Sionna (NVIDIA)",
        fontsize=8,
    )
    figure.savefig(path, dpi=100)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--drops", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="PNG")
    given = parser.parse_args()
    cases = dict.fromkeys(key[:2] for key in CURVES)
    measured = {case: curves(*case, given.drops, given.seed) for case in cases}
    misses = 0
    print("ours less 3GPP's, dB, at", *(f"{level}%" for level in PERCENTILES))
    for (name, section, quantity), (points, tolerance) in CURVES.items():
        errors = np.percentile(measured[name, section][quantity], PERCENTILES) - points
        worst = np.abs(errors).max()
        misses += worst > tolerance
        cells = " ".join(f"{error:+5.1f}" for error in errors)
        print(f"{name} {section:8}{quantity:5}{cells}   worst {worst:.2f} of {tolerance}")
    print("shares of the top 1, 2 and 4 eigenvalues: ours, then Sionna's")
    for (name, shape), rows in SHARES.items():
        ours = shares(name, shape, given.drops, given.seed)
        for state, theirs in rows.items():
            worst = np.abs(ours[state] - theirs).max()
            misses += worst > SHARE_TOLERANCE
            label = ("LOS", "NLOS", "indoor")[state]
            print(f"{name} {shape} {label:7}{ours[state].round(2)} {theirs}   worst {worst:.3f}")
    if given.plot:
        plot(measured, given.plot)
    print(f"{misses} rows miss their tolerance")
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())
