"""Draw number d of a study: a generator seeded by (seed, d), or drop d of a data file."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_base.errors import InputError
from scenarios import spec
from scenarios.generators.random import random_covariances
from scenarios.generators.registry import RandomOptions
from scenarios.importing.options import options_in
from scenarios.scenario import Scenario

_PROBES = 5

Drawn = Scenario | str  # a network, or why there is none


@dataclass(frozen=True, eq=False)
class Draws:
    table: dict[str, Any]
    folder: Path
    seed: int

    @cached_property
    def data_files(self) -> list[Path]:
        return spec.data_files(self.table, self.folder)

    @property
    def reads_files(self) -> bool:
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
        if not self.reads_files:
            return []
        digests = [self.sample.digest]
        for path in self.data_files:
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return digests

    @property
    def batches_itself(self) -> bool:
        changes = self.table.keys() & {"loading_db", "keep_links"}
        return self.table.get("model") == "random" and not changes

    def scaled_batch(self, draws: Sequence[int]) -> np.ndarray:
        """The random model's scaled Q (B, K, J, Nt, Nt), to the bit as `scenario` gives them.

        Only the covariances differ between its draws, and they are valid by construction. Checking
        each as a Scenario would take about as long as solving it.
        """
        options = options_in(self.table, RandomOptions)
        Q = random_covariances(options, [[self.seed, draw] for draw in draws])
        Q += Q.conj().mT
        Q *= (self.sample.power[:, None] / 2 / self.sample.noise)[..., None, None]
        return Q
