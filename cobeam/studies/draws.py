"""A study's networks: one at a time, or stacked so that one array call solves many.

Draw number d is a generator seeded by (seed, d), drop d of a data file, or the user's own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bs_agent.acting import explain
from cobeam.results.result import Result
from cobeam.results.summary import Setup, job_of, result_of
from cobeam.running.fingerprint import fingerprint
from cobeam.studies.store import file_digest
from cobeam_base.errors import InputError
from cobeam_maths import batch
from cobeam_maths.draws import Problems
from cobeam_maths.slots import Outcome
from protocol.settings import Settings
from scenarios import spec
from scenarios.generators.random import random_covariances
from scenarios.generators.registry import RandomOptions
from scenarios.opening import ScenarioLike, as_scenario
from scenarios.scenario import Scenario

_PROBES = 5
SEEDS_APART = 10**6
"""A user's function gets d + this × the study's seed: a whole number, as every library takes."""

Drawn = Scenario | str  # a network, or why there is none
Networks = Callable[..., ScenarioLike] | Sequence[ScenarioLike]


@dataclass(frozen=True, eq=False)
class Draws:
    table: dict[str, Any]
    folder: Path
    seed: int

    @cached_property
    def data_files(self) -> list[Path]:
        return spec.data_files(self.table, self.folder)

    @property
    def is_drawn_here(self) -> bool:
        """If so it is drawn where the sweep was started, for a worker may not have the files."""
        return any(
            key == "file" or (key in ("sites", "users") and isinstance(value, str))
            for key, value in self.table.items()
        )

    @cached_property
    def drops(self) -> int | None:
        """How many draws a data file holds. A generator has no limit."""
        if not self.data_files:
            return None
        return 1 if "drop" in self.table else spec.count_drops(self.table, self.folder)

    def scenario(self, draw: int) -> Scenario:
        if self.drops is None:
            chosen: dict[str, Any] = {"seed": [self.seed, draw]}
        else:
            chosen = {"drop": draw} if self.drops > 1 else {}
        return spec.from_table(self.table | chosen, self.folder)

    def attempt(self, draw: int) -> Drawn:
        try:
            return self.scenario(draw)
        except InputError as error:
            return str(error)

    @cached_property
    def sample(self) -> Scenario:
        """The first usable draw. When the first few all fail, the settings are at fault."""
        for draw in range(min(_PROBES, self.drops or 1)):
            if isinstance(found := self.attempt(draw), Scenario):
                return found
        return self.scenario(0)

    def identity(self) -> list[str]:
        """Digests that change when the files behind the draws do."""
        if not self.is_drawn_here:
            return []
        return [self.sample.digest, *map(file_digest, self.data_files)]

    @property
    def batches_itself(self) -> bool:
        changes = self.table.keys() & {"loading_db", "keep_links"}
        return self.table.get("model") == "random" and not changes

    def scaled_batch(self, draws: Sequence[int]) -> np.ndarray:
        """The random model's scaled Q (B, K, J, Nt, Nt), to the bit as `scenario` gives them.

        Only the covariances differ between its draws, and they are valid by construction. Checking
        each as a Scenario would take about as long as solving it.
        """
        options = RandomOptions.among(self.table)
        Q = random_covariances(options, [[self.seed, draw] for draw in draws])
        Q += Q.conj().mT
        Q *= (self.sample.power[:, None] / 2 / self.sample.noise)[..., None, None]
        return Q


@dataclass(frozen=True, eq=False)
class OwnDraws(Draws):
    """The user's networks: a list, or a function of a seed, with `table` as its keywords."""

    networks: Networks
    is_drawn_here, batches_itself = True, False

    def __post_init__(self) -> None:
        is_list = isinstance(self.networks, Sequence) and not isinstance(self.networks, str)
        if not (callable(self.networks) or (is_list and self.networks)):
            raise InputError("scenarios must be a function of a seed, or a list of scenarios.")
        if self.table and not callable(self.networks):
            raise InputError(
                f"a list of scenarios takes no {min(self.table)}. Drop it, or give a function, "
                "which gets such keys as keywords."
            )

    @cached_property
    def drops(self) -> int | None:
        return None if callable(self.networks) else len(self.networks)

    def scenario(self, draw: int) -> Scenario:
        if not callable(self.networks):
            return as_scenario(self.networks[draw])
        try:
            return as_scenario(self.networks(self.seed * SEEDS_APART + draw, **self.table))
        except Exception as error:  # a user's code may raise anything
            raise InputError(f"scenarios gave no draw {draw}: {explain(error)}") from None

    def identity(self) -> list[str]:
        if callable(self.networks):
            return [self.sample.digest, fingerprint(self.networks)]
        return [as_scenario(one).digest for one in self.networks]


@dataclass(frozen=True)
class Stack:
    """B draws, scaled so that the noise with the rest, and each power limit, are 1."""

    like: Scenario
    """One of them."""
    Q: np.ndarray
    """(B, L, Nt, Nt)."""
    power: np.ndarray
    """(B, K): the limits, W."""
    mean: np.ndarray | None = None
    rest_share: np.ndarray | float = 0.0

    @classmethod
    def of(cls, scenarios: Sequence[Scenario]) -> "Stack":
        like = scenarios[0]
        noise = np.stack([one.noise + one.rest for one in scenarios])
        power = np.stack([one.power for one in scenarios])
        scale = power[:, like.link_station] / noise[:, like.link_user]
        Q = np.stack([one.link_Q for one in scenarios]) * scale[..., None, None]
        rays = [one.link_mean for one in scenarios if one.link_mean is not None]
        mean = np.stack(rays) * np.sqrt(scale)[..., None] if rays else None
        return cls(like, Q, power, mean, np.stack([one.rest for one in scenarios]) / noise)

    def solve(self, settings: Settings) -> list[Outcome]:
        like = self.like
        users = like.weights, like.outage, self.mean, self.rest_share
        problems = Problems.of(like.network, self.Q, *users, like.antenna_limits)
        return batch.solve(problems, job_of(like, settings).settings)  # they know the bandwidth

    @property
    def served(self) -> np.ndarray:
        """(B, J): which users have a direct link."""
        return np.einsum("blaa->bl", self.Q).real[:, self.like.network.direct_link] > 0

    def results(self, settings: Settings, outcomes: Sequence[Outcome]) -> list[Result]:
        for outcome, amplitude in zip(outcomes, np.sqrt(self.power)[..., None], strict=True):
            # A result's beams are in sqrt(W).
            outcome.slots = [slot._replace(beams=slot.beams * amplitude) for slot in outcome.slots]
        setup = Setup(job_of(self.like, settings), driver="batch", basis=self.like.basis)
        return [result_of(setup, *one) for one in zip(outcomes, self.served, strict=True)]


def solve_stacked(
    scenarios: Sequence[Scenario],
    settings: Settings,
    solve: Callable[[Stack, Settings], Sequence[Outcome]] = Stack.solve,
) -> list[Result]:
    """Each scenario's result, in their order. Those that are alike but for Q share a stack."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for place, one in enumerate(scenarios):  # who is served, and the links kept, may differ by draw
        arrays = one.serving, one.link_station, one.link_user, one.weights, one.outage, one.antennas
        contents = [array.tobytes() for array in (*arrays, one.per_antenna)]
        key = one.link_mean is None, one.basis, one.bandwidth_hz, *contents
        groups.setdefault(key, []).append(place)
    results: dict[int, Result] = {}
    for places in groups.values():
        stack = Stack.of([scenarios[place] for place in places])
        results.update(zip(places, stack.results(settings, solve(stack, settings)), strict=True))
    return [results[place] for place in sorted(results)]
