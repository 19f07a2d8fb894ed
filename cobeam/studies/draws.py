"""A study's networks: one at a time, or stacked so that one array call solves many.

Draw number d is a generator seeded by (seed, d), drop d of a data file, or the user's own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bs_agent.acting import explain
from bs_agent.user_methods import with_deadline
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
Solve = Callable[[Problems, Settings], Sequence[Outcome]]
T = TypeVar("T")


def in_time(work: Callable[[Callable[..., None]], T], limit_s: float, lacking: str) -> T:
    """Run a user's method, metric or function of networks, under the study's `solve_deadline`."""
    advice = "If it is slow and not hung, raise solve_deadline under [run], and sweep again."
    return with_deadline(work, limit_s, f"{lacking} within {limit_s:g} s. {advice}")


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
    deadline_s: float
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
        make, seed = self.networks, self.seed * SEEDS_APART + draw

        def made(_progress: object) -> Scenario:
            try:
                return as_scenario(make(seed, **self.table))
            except Exception as error:  # a user's code may raise anything
                raise InputError(f"scenarios gave no draw {draw}: {explain(error)}") from None

        return in_time(made, self.deadline_s, f"scenarios gave no draw {draw}")

    def identity(self) -> list[str]:
        if callable(self.networks):
            return [self.sample.digest, fingerprint(self.networks)]
        return [as_scenario(one).digest for one in self.networks]


def solve_random(source: Draws, draws: range, settings: Settings) -> list[Result]:
    """The results of a source that `batches_itself`, for which no Scenario is made."""
    like, Q = source.sample, source.scaled_batch(draws)
    problems = Problems.of(like.network, Q, like.weights, like.outage, None, 0, like.antenna_limits)
    return _solved(like, problems, np.tile(like.power, (len(Q), 1)), settings, batch.solve)


def solve_stacked(
    scenarios: Sequence[Scenario], settings: Settings, solve: Solve = batch.solve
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
        alike = [scenarios[place] for place in places]
        power = np.stack([one.power for one in alike])
        solved = _solved(alike[0], _scaled(alike, power), power, settings, solve)
        results.update(zip(places, solved, strict=True))
    return [results[place] for place in sorted(results)]


def _scaled(alike: Sequence[Scenario], power: np.ndarray) -> Problems:
    """So that the noise with the rest, and each power limit, are 1."""
    like, noise = alike[0], np.stack([one.noise + one.rest for one in alike])
    scale = power[:, like.link_station] / noise[:, like.link_user]
    Q = np.stack([one.link_Q for one in alike]) * scale[..., None, None]
    rays = [one.link_mean for one in alike if one.link_mean is not None]
    mean = np.stack(rays) * np.sqrt(scale)[..., None] if rays else None
    rest = np.stack([one.rest for one in alike]) / noise
    return Problems.of(like.network, Q, like.weights, like.outage, mean, rest, like.antenna_limits)


def _solved(
    like: Scenario, problems: Problems, power: np.ndarray, settings: Settings, solve: Solve
) -> list[Result]:
    """`like` is one of the draws, and `power` (B, K) has the limits of each, in W."""
    job = job_of(like, settings)  # its settings know the bandwidth
    outcomes, setup = solve(problems, job.settings), Setup(job, driver="batch", basis=like.basis)
    for outcome, amplitude in zip(outcomes, np.sqrt(power)[..., None], strict=True):
        outcome.slots = [slot._replace(beams=slot.beams * amplitude) for slot in outcome.slots]
    served = np.einsum("blaa->bl", problems.Q).real[:, like.network.direct_link] > 0
    return [result_of(setup, *one) for one in zip(outcomes, served, strict=True)]
