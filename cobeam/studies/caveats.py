"""What a reader of a sweep must be told before quoting a mean."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from cobeam.studies import statistics
from cobeam.studies.records import Records
from cobeam.studies.store import Store
from cobeam.studies.tables import printable

FALL = 0.01
"""A run has fallen if it ends this share below its own peak."""


def of_sweep(store: Store) -> Iterator[str]:
    manifest, unserved, missing = store.manifest, 0, 0
    counted = older = 0  # runs with bytes; those of format 1 have no wire bytes beside them
    for method, label in enumerate(store.methods):
        name, counts, error = printable(label), Counter[str](), ""
        own = manifest.algorithms.get(label) in manifest.code
        falls: list[float] = []
        for point in range(len(manifest.points)):
            records = store.records(point, method)
            counts.update(records.counts())
            unserved = max(unserved, statistics.with_unserved(records))
            error = error or _first_error(records)
            has_bytes = ~np.isnan(records["bytes"])
            counted += has_bytes.sum()
            older += np.isnan(records["wire_bytes"][has_bytes]).sum()
            if own:
                falls += [share for share in _falls(records) if share > FALL]
        runs, wanted = counts["draws"], len(manifest.points) * manifest.study["draws"]
        if label not in manifest.imported:
            missing += wanted - runs
        elif runs < wanted:
            yield (
                f"{name} has beams for only {runs:,} of {wanted:,} runs. Export the draws again, "
                "and give its beams for all of them."
            )
        if counts["failed"]:
            yield (
                f"{name} failed in {counts['failed']:,} of {runs:,} runs, which its means leave "
                f"out. The first: {printable(error)}"
            )
        if counts["unfinished"]:
            yield f"{name} reached max_rounds in {counts['unfinished']:,} of {runs:,} runs."
        if falls:
            yield (
                f"{name} peaked and then fell in {len(falls):,} of {runs:,} runs, and ended "
                f"{np.mean(falls):.0%} below its peak in those. Give its Schedule "
                'guard="damp", which undoes a round that lowers the utility, and take smaller '
                "steps as turn.caution rises."
            )
    if 0 < older < counted:
        yield (
            f"{older:,} of the {counted:,} runs that count bytes come from an earlier cobeam, "
            "whose messages had other sizes, so bytes and times mix the two. Rates are not "
            "affected. To quote those costs, sweep again into a new folder."
        )
    if missing:
        yield (
            "the sweep is not finished, so its means may be over different draws. "
            "Run the same command again to finish it."
        )
    if unserved:
        yield (
            f"in {unserved:,} draws a user has no direct link. The utility leaves that user out, "
            "which raises it; see `unserved` in summary.csv."
        )


def _first_error(records: Records) -> str:
    errors = zip(records["draw"], records.errors, strict=True)
    return next((f"draw {draw}: {error}" for draw, error in errors if error), "")


def _falls(records: Records) -> Iterator[float]:
    """For each run, the share of its highest utility that it had lost by its last round."""
    for history in records.column("history"):
        if history.max(initial=0) > 0:
            yield 1 - history[-1] / history.max()
