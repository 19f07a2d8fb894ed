"""Draws that share their links and settings, stacked so that one array call solves them all."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cobeam.results.result import Result
from cobeam.results.summary import Setup, job_of, result_of
from cobeam_maths import batch
from cobeam_maths.slots import Outcome
from protocol.settings import Settings
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Stack:
    """B draws, scaled so that the noise with the rest, and each power limit, are 1."""

    like: Scenario
    """One of them."""
    Q: np.ndarray
    """(B, L, Nt, Nt)."""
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
        return cls(like, Q, mean, np.stack([one.rest for one in scenarios]) / noise)

    def solve(self, settings: Settings) -> list[Outcome]:
        like = self.like
        return batch.solve(
            self.Q,
            settings,
            weights=like.weights,
            outage=like.outage,
            network=like.network,
            mean=self.mean,
            rest_share=self.rest_share,
        )

    @property
    def served(self) -> np.ndarray:
        """(B, J): which users have a direct link."""
        return np.einsum("blaa->bl", self.Q).real[:, self.like.network.direct_link] > 0

    def results(self, settings: Settings, outcomes: Sequence[Outcome]) -> list[Result]:
        setup = Setup(job_of(self.like, settings), driver="batch")
        return [result_of(setup, *one) for one in zip(outcomes, self.served, strict=True)]


def solved(
    scenarios: Sequence[Scenario],
    settings: Settings,
    solve: Callable[[Stack, Settings], Sequence[Outcome]] = Stack.solve,
) -> list[Result]:
    """Each scenario's result, in their order."""
    results: dict[int, Result] = {}
    for places in _alike(scenarios):
        stack = Stack.of([scenarios[place] for place in places])
        results.update(zip(places, stack.results(settings, solve(stack, settings)), strict=True))
    return [results[place] for place in sorted(results)]


def _alike(scenarios: Sequence[Scenario]) -> Iterator[list[int]]:
    """Which can share a stack. Who is served, and which links are kept, may differ by draw."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for place, one in enumerate(scenarios):
        arrays = one.serving, one.link_station, one.link_user, one.weights, one.outage, one.antennas
        key = (one.link_mean is None, *(array.tobytes() for array in arrays))
        groups.setdefault(key, []).append(place)
    return iter(groups.values())
