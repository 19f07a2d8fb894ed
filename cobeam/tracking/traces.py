"""Channels over time, from a data file or a generator: what stations know, and what frames meet."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cobeam.checking import fading
from cobeam.options import TRACK_LOADING_DB, TRACK_SPEED_KMH, Replay
from cobeam_base.errors import InputError
from cobeam_base.options import spelt
from cobeam_base.values import shown
from cobeam_maths.slots import Slot
from scenarios import spec
from scenarios.generators.registry import models_with
from scenarios.importing.importer import estimate_scenario
from scenarios.scenario import Scenario

MAX_INSTANTS = 1_000_000


@dataclass(frozen=True)
class Instant:
    known: Scenario
    """What the stations work from: estimated, and loaded."""
    truth: Scenario | np.ndarray
    """Covariances to draw frames from, or recorded frames (K, J, F, Nt) for hᴴw."""

    def sinr(
        self, slots: Sequence[Slot], frames: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        """A slot's number, a user in it, and the SINR in each frame: NaN if not recorded."""
        if isinstance(self.truth, Scenario):
            noise = [self.truth.noise + slot.is_shared * self.truth.rest for slot in slots]
            for one in fading.on_drawn_channels(self.truth, slots, frames, rng):
                background = one.interference + noise[one.slot][one.user]
                yield one.slot, one.user, one.signal / background
            return
        recorded = ~np.isnan(self.truth).any(axis=(0, 3))
        for one in fading.on_samples(slots, self.truth):
            sinr = np.full(frames, np.nan)
            sinr[recorded[one.user]] = one.signal / (one.interference + self.known.noise[one.user])
            yield one.slot, one.user, sinr


@dataclass(frozen=True)
class Trace:
    instants: int
    frames: int
    """In each instant."""
    at: Callable[[int], Instant]
    """From 0, the first instant for which the stations have an estimate."""
    loading_db: float
    unused: dict[str, str]
    """The options of a replay that mean nothing here, and why."""
    description: str
    """What was read, for the user to check."""


def open_trace(table: dict[str, Any], replay: Replay) -> Trace:
    """From the keys of a scenario .toml, which may name one."""
    with spec.resolve_table(table, Path()) as (table, folder):
        table = {"loading_db": TRACK_LOADING_DB, **table}
        if "file" in table:
            return _recorded(table, folder, replay)
        return _generated(table, folder, replay)


def _recorded(table: dict[str, Any], folder: Path, replay: Replay) -> Trace:
    imported, given = spec.read_recording(table, folder), spec.given_settings(table)
    channels, window = imported.training, replay.window
    instants = channels.data.shape[2]
    if instants <= window:
        raise InputError(
            f"the data has {instants} instants, and the first {window} only give the "
            f"first estimate. Lower {spelt('window')}, or give a longer trace."
        )

    def mean_of(first: int, stop: int) -> Scenario:
        """The plain estimate from these instants, as a replay adapts its own rates."""
        part = replace(imported, training=channels.between(first, stop))
        return estimate_scenario(part, given, None)

    # There is no handover: each user stays with the station that it has at first.
    selection = replace(imported.selection, serving=mean_of(0, window).serving)
    imported = replace(imported, selection=selection)

    def at(instant: int) -> Instant:
        now = instant + window
        known = spec.with_loading_and_kept_links(mean_of(instant, now), table)
        if channels.are_samples:
            return Instant(known, channels.between(now, now + 1).samples())
        return Instant(known, mean_of(now, now + 1))

    unused, frames = {"seconds": "the data sets the length"}, replay.frames
    if channels.are_samples:
        unused["frames"] = "each sample of an instant is a frame"
        frames = channels.count // instants
    description = " ".join(imported.notes)
    return Trace(instants - window, frames, at, table["loading_db"], unused, description)


def _generated(table: dict[str, Any], folder: Path, replay: Replay) -> Trace:
    instants = math.ceil(round(1e3 * replay.seconds / replay.period_ms, 6))
    if instants > MAX_INSTANTS:
        raise InputError(
            f"{instants:,} instants are too many; the limit is {MAX_INSTANTS:,}. "
            f"Lower {spelt('seconds')}, or raise {spelt('period_ms')}."
        )
    if str(table.get("model")).lower() in models_with("speed_kmh"):
        table.setdefault("speed_kmh", TRACK_SPEED_KMH)
    loading = {"loading_db": table.pop("loading_db")}
    times_s = (replay.period_ms / 1e3 * np.arange(instants)).tolist()
    scenario_at = spec.moving_scenario(table, folder, times_s)

    def at(instant: int) -> Instant:
        truth = scenario_at(times_s[instant])
        return Instant(spec.with_loading_and_kept_links(truth, loading), truth)

    unused = {"window": "a generator gives the stations its true covariances"}
    description = "Generated with " + ", ".join(f"{k} = {shown(v)}" for k, v in table.items()) + "."
    return Trace(instants, replay.frames, at, loading["loading_db"], unused, description)
