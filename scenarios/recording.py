"""Channel data with a time axis, read instant by instant."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cobeam_base.errors import InputError
from scenarios import spec
from scenarios.importing import importer
from scenarios.importing.producers import open_source
from scenarios.scenario import Scenario


@dataclass(frozen=True)
class Recording:
    imported: importer.Imported
    table: dict[str, Any]
    name: str

    @classmethod
    def open(cls, table: dict[str, Any], folder: Path) -> "Recording":
        with spec.reading(table, folder) as (table, paths, options):
            if options.hold_out is not None:
                raise InputError("a replay tests on each instant before it learns: drop hold_out.")
            imported = importer.read_channels(open_source(paths, options), options, by_time=True)
        return cls(imported, table, paths[0].stem)

    @property
    def instants(self) -> int:
        return self.imported.fitted.data.shape[2]

    @property
    def frames(self) -> int | None:
        """The samples of one instant. None if the data holds covariances."""
        channels = self.imported.fitted
        return channels.count // self.instants if channels.are_samples else None

    def estimate(self, first: int, stop: int) -> Scenario:
        """The scenario that an import of these instants gives."""
        return spec.finished(self._scenario(first, stop), self.table)

    def channels(self, instant: int) -> np.ndarray | Scenario:
        """Samples (K, J, frames, Nt) for hᴴw, or else the covariances as they are."""
        if self.frames is None:
            return self._scenario(instant, instant + 1)
        return self.imported.fitted.between(instant, instant + 1).samples()

    def served_as_in(self, first: int, stop: int) -> "Recording":
        """With every user staying at the station that it has in these instants."""
        selection = replace(self.imported.selection, serving=self._scenario(first, stop).serving)
        return replace(self, imported=replace(self.imported, selection=selection))

    def _scenario(self, first: int, stop: int) -> Scenario:
        part = replace(self.imported, fitted=self.imported.fitted.between(first, stop))
        return spec.estimated_scenario(part, self.table, self.name)
