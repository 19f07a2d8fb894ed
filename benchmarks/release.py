"""This checkout against another commit's: the same answers, and no slower.

Run: git worktree add ../old COMMIT; python benchmarks/release.py ../old [answers] [speed]

Each checkout runs in processes of its own, on this Python and its libraries, through the public
API. Both read the scenarios that the other checkout generates. The exit status is 1 if an answer
differs, or if a ratio is over 1.1.

Every method runs on six networks, with and without direct rays, absent links and several users a
station. Beams, rates, values and hops must agree to nine digits, and so must the utilities and
values of sweeps. Where a figure has moved on purpose, as for TDMA and the hubs on sparse networks
and the hubs under max-min, it need only not lose. Each ratio of speed is from the best of five
tries.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

import cobeam

HERE = Path(__file__).resolve().parents[1]
MOST_RATIO = 1.1
REPEATS = 5
MOST_DIFFERENCE = 1e-9  # as a share of an array's largest entry

HUB_NOISE = 1e-3  # the default tolerance, within which another pool can end a hub's rounds

PRICING = ["pricing", "parallel-pricing"]
HUBS = ["hub", "central-hub", "central-hub-low-rank"]
OPTIMISERS = ["sca", *PRICING, *HUBS, "central", "central-pricing", "exchange"]
METHODS = [
    *OPTIMISERS,
    *("central-low-rank", "central-pricing-low-rank", "exchange-low-rank", "wmmse"),
    *("mrt", "zf", "zf-subspace", "slnr", "tdma"),
]
CITY = {"rings": 0, "antennas": 4}
NETWORKS = {
    "dense": {"stations": 4, "antennas": 4, "weights": [1, 2, 1, 3]},
    "low-rank": {"stations": 3, "antennas": 6, "rank": 2, "snr_db": 30},
    "sparse": {"stations": 6, "antennas": 3, "keep_links": 3},
    "rays": {"model": "uma", **CITY},
    "users": {"model": "hex", "users_per_cell": 2, **CITY},
    "sparse-rays-users": {"model": "umi", "users_per_cell": 2, "keep_links": 2, **CITY},
}
VARIANTS = [
    *(({"utility": name}, OPTIMISERS) for name in ("geometric", "harmonic")),
    ({"bits": 6}, ["sca", *PRICING, "wmmse"]),
    ({"neighbours": 2}, [*PRICING, "wmmse"]),
    ({"starts": 3}, ["sca", *PRICING, "central"]),
    ({"slots": 1}, HUBS),
]
# Version 1.1 has neither option. It stops on the utility, and its hub knows of no peak rate.
AS_RELEASED = {"stop_on": "utility", "radio": "shannon"} if hasattr(cobeam.Result, "radio") else {}

Figures = dict[str, list[float] | str]


def cases() -> Iterator[tuple[str, str, dict[str, object]]]:
    """A network, a method and its options."""
    for network in NETWORKS:
        yield from ((network, method, {}) for method in METHODS)
    for options, methods in VARIANTS:
        yield from (("dense", method, options) for method in methods)
    # Version 1.1 ignores weights under max-min, and these are equal.
    yield from (("low-rank", method, {"utility": "max-min"}) for method in OPTIMISERS)
    for network in ("users", "sparse-rays-users"):
        yield from ((network, method, {"utility": "geometric"}) for method in ("pricing", "hub"))


def may_gain(network: str, method: str) -> bool:
    """Version 1.1 charges the rest to a station that sends alone."""
    return "keep_links" in NETWORKS[network] and method in ("tdma", *HUBS)


# Each of the next three runs in one checkout, in a process of its own.


def generate() -> dict[str, Figures]:
    for name, settings in NETWORKS.items():
        cobeam.save_scenario(cobeam.generate(seed=1, **settings), f"{name}.npz")
    return {}


def answers() -> dict[str, Figures]:
    """What stations find by messages, and what the batch driver finds in a sweep."""
    found = {}
    for network, method, options in cases():
        found[f"{method} on {network} {options or ''}"] = run(network, method, options)
    for name, settings in NETWORKS.items():
        options = {"max_rounds": 20, **AS_RELEASED}
        study = {"scenario": settings, "run": options, "grid": {"algorithm": METHODS}}
        with tempfile.TemporaryDirectory() as out:
            table = cobeam.sweep(study, out, draws=3, workers=1).table
        for method, rows in table.groupby("algorithm", observed=True):
            columns = {key: rows[key].astype(float).tolist() for key in ("utility", "values")}
            assert method == "zf" or np.isfinite(columns["utility"]).all(), (method, name)
            if may_gain(name, method):
                columns = {"at least": columns["utility"]}
            found[f"a sweep of {method} on {name}"] = columns
    return found


def speed() -> dict[str, Figures]:
    """An agent's CPU time is that of its whole life, in a run of one round."""
    resident = []

    def note_memory(*_: object) -> None:
        resident.extend(child.memory_info().rss for child in psutil.Process().children())

    scenario = cobeam.generate(stations=6, antennas=8)
    cobeam.run(cobeam.generate(stations=2), max_rounds=1, progress=note_memory)
    agents = resource.getrusage(resource.RUSAGE_CHILDREN)
    study = {
        "run": {"tolerance": 0.01, **AS_RELEASED},
        "grid": {"algorithm": ["sca", "pricing", "hub"]},
    }
    for rounds, draws in ((1, 2), (30, 200)):  # the first pass loads the libraries
        began = time.process_time()
        result = cobeam.run(scenario, in_process=True, tolerance=0, max_rounds=rounds)
        ran = time.process_time()
        with tempfile.TemporaryDirectory() as out:
            cobeam.sweep(study, out, draws=draws, workers=1)
        swept = time.process_time()
    return {
        "costs": {
            "a turn of sca with its messages, CPU ms": [1e3 * (ran - began) / result.turns],
            "a draw of a sweep of three methods, CPU ms": [1e3 * (swept - ran) / draws],
            "an agent's start, CPU ms": [1e3 * (agents.ru_utime + agents.ru_stime) / 2],
            "an agent's memory, MB": [max(resident) / 1e6],
        }
    }


def run(network: str, method: str, options: dict[str, object]) -> Figures:
    scenario = cobeam.load(f"{network}.npz")
    try:
        result = cobeam.run(scenario, algorithm=method, in_process=True, **options, **AS_RELEASED)
    except cobeam.InputError:
        if method != "zf":  # zero forcing seldom exists
            raise
        return {"stop": "refused"}
    # Under max-min a hub mixes its pool to eight digits, so MRT's slot in it moves the ninth.
    if may_gain(network, method) or (method in HUBS and options.get("utility") == "max-min"):
        return {"at least": [result.utility]}
    # Version 1.1 lays the histories of equal slots end to end.
    history = result.history[[0, -1]] if scenario.users > scenario.stations else result.history
    slots = []  # TDMA is spelt out, as releases differ in when they hold it in compact form
    for slot in result.slots:
        turns = np.eye(len(slot.users))[slot.users >= 0] if slot.in_turn else [np.ones(1)]
        for sends in turns:
            slots.append(slot._replace(share=slot.air_time, beams=slot.beams * sends[:, None] + 0))
    beams = np.array([slot.beams for slot in slots])  # compared as w wᴴ, since the phase is free
    return {
        "stop": str(result.stop),
        "beams": (beams[..., None] * beams[..., None, :].conj()).view(float).ravel().tolist(),
        "users": np.ravel([slot.users for slot in slots]).tolist(),
        "shares": [slot.share for slot in slots],
        "rates": result.rates.tolist(),
        "history": history.tolist(),
        "values": [result.traffic.values],
        "hops": [result.hops],
    }


def in_checkout(checkout: Path, part: str, folder: str) -> dict[str, Figures]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, str(Path(__file__).resolve()), "--part", part]
    subprocess.run(command, cwd=folder, env=environment, check=True)
    return json.loads(Path(folder, "figures.json").read_text())


def is_same(old: list[float] | str, new: list[float] | str | None) -> bool:
    if isinstance(old, str) or not isinstance(new, list) or len(old) != len(new):
        return old == new
    allowed = MOST_DIFFERENCE * np.nan_to_num(np.abs(old)).max(initial=0.0)
    return np.allclose(old, new, rtol=0, atol=allowed, equal_nan=True)


def compare_answers(other: Path, folder: str) -> bool:
    in_checkout(other, "generate", folder)
    old, new = (in_checkout(checkout, "answers", folder) for checkout in (other, HERE))
    same = exact = 0
    for case, figures in old.items():
        ours = new.get(case, {})
        if case.removeprefix("a sweep of ").startswith("hub "):
            figures.pop("values", None)  # version 1.1 does not report the gains of MRT's slot
        differing = [name for name in figures if not is_same(figures[name], ours.get(name))]
        if "at least" in figures and "at least" in ours:
            holds = np.all(
                np.array(ours["at least"]) >= (1 - HUB_NOISE) * np.array(figures["at least"])
            )
            differing = [] if holds else differing
        if differing:
            print(f"{case}: differs in {', '.join(differing)}")
        same += not differing
        exact += json.dumps(figures) == json.dumps(ours)
    refused = sum(figures.get("stop") == "refused" for figures in old.values())
    print(
        f"{same} of {len(old)} cases agree, {exact} to the last bit; {refused} are refusals of zf"
    )
    return same == len(old)


def compare_speed(other: Path, folder: str) -> bool:
    """The checkouts take turns, and each keeps its best, as other work can only add to a time."""
    runs = [in_checkout(one, "speed", folder)["costs"] for one in [other, HERE] * REPEATS]
    print(f"{'':45}{'other':>8}{'this':>8}{'ratio':>7}")
    ratios = []
    for name in runs[0]:
        old, new = (min(run[name][0] for run in runs[side::2]) for side in (0, 1))
        ratios.append(new / old)
        print(f"{name:45}{old:8.2f}{new:8.2f}{new / old:7.2f}")
    return max(ratios) <= MOST_RATIO


def main(arguments: list[str]) -> int:
    if arguments[:1] == ["--part"]:
        assert Path(cobeam.__file__).is_relative_to(os.environ["PYTHONPATH"]), cobeam.__file__
        part = {"generate": generate, "answers": answers, "speed": speed}[arguments[1]]
        Path("figures.json").write_text(json.dumps(part()))
        return 0
    parts = {"answers": compare_answers, "speed": compare_speed}
    if not arguments or not Path(arguments[0], "cobeam").is_dir() or set(arguments[1:]) - {*parts}:
        sys.exit(
            "Give the folder of another checkout of cobeam, and then perhaps answers or speed."
        )
    other = Path(arguments[0]).resolve()
    with tempfile.TemporaryDirectory() as folder:
        passed = [parts[name](other, folder) for name in arguments[1:] or parts]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
