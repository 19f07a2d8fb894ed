"""From the study files beside this one to pictures, data and verdicts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

from cobeam.paper import figures
from cobeam.paper.claims import UNSTATED, Finding, Sweeps, remark
from cobeam.reporting import style
from cobeam.studies import tables
from cobeam.studies.results import Sweep
from cobeam.studies.sweeping import Progress, sweep
from cobeam_base import values
from cobeam_base.files import check_writable, write_atomic

_HEADINGS = "| figure | claim | test | measured | verdict |\n| --- | --- | --- | --- | --- |"


class Figure(NamedTuple):
    studies: tuple[str, ...]
    draw: Callable[[Sweeps], style.Chart]
    findings: Callable[[Sweeps], Iterator[Finding]]


FIGURES = {
    "1": Figure(("1",), figures.draw_1, figures.judge_1),
    "2": Figure(("2",), figures.draw_2, figures.judge_2),
    "3": Figure(("3a", "3b"), figures.draw_3, figures.judge_3),
    "4": Figure(("3a", "4"), figures.draw_4, figures.judge_4),
    "5": Figure(("5",), figures.draw_5, figures.judge_5),
}


def study_file(name: str) -> Path:
    return Path(__file__).with_name(f"figure-{name}.toml")


def reproduce(
    numbers: Sequence[str],
    out: Path,
    progress: Callable[[str], AbstractContextManager[Progress]],
    **options: Any,
) -> Iterator[list[Finding]]:
    """Make these figures, or else all, in `out`. `options` are those of `sweep`."""
    values.only("figure", numbers, FIGURES)
    check_writable(out / "verdicts.csv")
    sweeps: dict[str, Sweep] = {}
    found: list[Finding] = []
    for number in sorted(set(numbers) or FIGURES):
        figure = FIGURES[number]
        for name in (name for name in figure.studies if name not in sweeps):
            source = study_file(name)
            with progress(f"figure {name}: ") as counter:
                sweeps[name] = sweep(source, out / source.stem, progress=counter, **options)
            write_atomic(out / source.stem / "study.toml", source.read_bytes())
        with style.styled():
            figure.draw(sweeps).write_pair(out, f"figure-{number}")
        if number == "2":  # the only picture that shows more than its sweep's tables
            headings, *rows = figures.points_of_2(sweeps)
            tables.write_csv(out / f"figure-{number}" / "paths.csv", headings, rows)
        new = [*figure.findings(sweeps), *_setbacks(figure, sweeps)]
        found += new
        tables.write_csv(out / "verdicts.csv", list(new[0].row), (f.row.values() for f in found))
        write_atomic(out / "verdicts.md", markdown(found))
        yield new


def markdown(findings: Sequence[Finding]) -> str:
    lines = []
    for title, in_paper in (("The paper's claims", True), ("Beyond the paper", False)):
        rows = [
            f"| {one.panel} | {one.claim} | {one.test} | {one.measured} | {one.verdict} |"
            for one in findings
            if one.in_paper == in_paper
        ]
        if rows:
            lines += [f"## {title}", "", _HEADINGS, *rows, ""]
    lines += ["## What the paper leaves unstated", "", *(f"- {text}" for text in UNSTATED), ""]
    return "\n".join(lines)


def _setbacks(figure: Figure, sweeps: Sweeps) -> Iterator[Finding]:
    """Failed draws are left out of the means, so the reader must be told of any."""
    for name in figure.studies:
        if failed := sweeps[name].summary().failed.sum():
            yield remark(name, "Runs that failed", f"{failed}: see table.csv")
