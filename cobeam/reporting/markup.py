"""HTML that needs no network and runs no script. Every function escapes the text it is given."""

import base64
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any

from cobeam_base.version import VERSION

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1b1b1b; background: #fff;
  max-width: 62rem; margin: 0 auto; padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin: .5rem 0 1rem }
h2 { font-size: 1.15rem; margin: 1.8rem 0 .5rem; break-after: avoid }
dl { display: grid; gap: .6rem; grid-template-columns: repeat(auto-fit, minmax(9.5rem, 1fr)) }
dl div { border: 1px solid #ccc; border-radius: 6px; padding: .5rem .7rem }
dt, small, figcaption, footer { color: #505050; font-size: .85rem }
dd { margin: 0 } dd b { font-size: 1.3rem; display: block }
ul { padding-left: 1.2rem; margin: .5rem 0 }
ul.caveats { border-left: 4px solid #d55e00; background: #fdf4ec;
  padding: .5rem .7rem .5rem 1.8rem }
.plots { display: grid; gap: 0 2rem;
  grid-template-columns: repeat(auto-fill, minmax(min(20rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid } figure div { overflow-x: auto }
figure.wide { grid-column: 1 / -1 }
img { width: 100%; min-width: calc(var(--inches) * 8rem - 19rem);
  max-width: calc(var(--inches) * 8.6rem) }
.scroll { overflow: auto; max-height: 36rem }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #ddd; text-align: left;
  vertical-align: top; overflow-wrap: normal }
th { position: sticky; top: 0; background: #fff; vertical-align: bottom }
.number { text-align: right } td { white-space: nowrap }
td.long { min-width: 12rem; white-space: normal; overflow-wrap: anywhere }
p.verdict { font-size: 1.2rem; border-left: 4px solid #0072b2; background: #eef6fb;
  padding: .7rem 1rem; margin: .5rem 0 }
details { margin-top: 1rem } summary { font-weight: bold; cursor: pointer }
footer { margin-top: 2rem }
@media print {
  body { font-size: 10pt; max-width: none; padding: 0 }
  .plots { grid-template-columns: 1fr 1fr }
  img { min-width: 0; max-width: calc(var(--inches) * 1in) }
  .scroll { overflow: visible; max-height: none } tr { break-inside: avoid }
  dt, small, figcaption, footer { font-size: 8pt } table { font-size: 7pt }
  dl { grid-template-columns: repeat(5, 1fr) } h2 + p { break-after: avoid }
  th, td { padding: .1rem .25rem; position: static }
  td.long { min-width: 6rem }
}
"""


def document(title: str, body: Iterable[str]) -> bytes:
    """The page around `body`, whose parts come from the other functions here."""
    page = (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{escape(title)}</h1>\n"
        + "\n".join(body)
        + f"\n<footer>Made by cobeam {VERSION}.</footer>\n</body>\n</html>\n"
    )
    return page.encode(errors="replace")  # JSON and file names can hold lone surrogates


def section(title: str, *body: str) -> str:
    """A heading over `body`, or nothing if that is empty."""
    return f"<h2>{escape(title)}</h2>\n" + "\n".join(body) if any(body) else ""


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def folded(title: str, *body: str) -> str:
    """As `section`, but shown only when the reader asks."""
    parts = "\n".join(body)
    return f"<details><summary>{escape(title)}</summary>\n{parts}</details>" if any(body) else ""


def verdict(text: str) -> str:
    return f'<p class="verdict">{escape(text)}</p>'


def small_print(text: str) -> str:
    return f"<p><small>{escape(text)}</small></p>"


def bullets(lines: Iterable[Any], *, caveats: bool = False) -> str:
    items = "".join(f"<li>{escape(str(line))}</li>" for line in lines)
    opening = '<ul class="caveats">' if caveats else "<ul>"
    return f"{opening}{items}</ul>" if items else ""


def headline(figures: Iterable[tuple[str, str, str]]) -> str:
    """Boxes of a name, a value and a remark."""
    boxes = (
        f"<div><dt>{escape(name)}</dt><dd><b>{escape(value)}</b>"
        f"<small>{escape(remark)}</small></dd></div>"
        for name, value, remark in figures
    )
    return f"<dl>{''.join(boxes)}</dl>"


def picture(kind: str, title: str, svg: bytes, caption: str, inches: float) -> str:
    """A figure wider than 4 inches gets a row to itself, and on a phone it may scroll."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    width = "wide" if inches > 4 else ""
    return (
        f'<figure id="{escape(kind)}" class="{width}"><h2>{escape(title)}</h2>'
        f'<div><img alt="{escape(title)}" style="--inches: {inches:g}" src="{source}"></div>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def gallery(pictures: Iterable[str]) -> str:
    return '<div class="plots">\n' + "\n".join(pictures) + "\n</div>"


def table(rows: Sequence[Mapping[Any, Any]], number: Callable[[float], str] | None = None) -> str:
    """A column for each key that any row has a value for. `number` writes the numbers."""

    def text(value: Any) -> str:
        return number(value) if number and _is_number(value) else shown(value)

    columns = dict.fromkeys(key for row in rows for key in row)
    kept = [key for key in columns if any(not _is_blank(row.get(key)) for row in rows)]
    if not kept:
        return ""
    numeric = {
        key: all(_is_blank(row.get(key)) or _is_number(row[key]) for row in rows) for key in kept
    }
    head = "".join(_cell("th", str(key), numeric[key]) for key in kept)
    body = "\n".join(
        f"<tr>{''.join(_cell('td', text(row.get(key)), numeric[key]) for key in kept)}</tr>"
        for row in rows
    )
    return (
        f'<div class="scroll" tabindex="0"><table><thead><tr>{head}</tr></thead>\n'
        f"<tbody>{body}</tbody></table></div>"
    )


def settings_table(settings: Mapping[Any, Any]) -> str:
    """The settings that have a value."""
    return table(
        [{"setting": k, "value": shown(v)} for k, v in settings.items() if not _is_blank(v)]
    )


def _cell(tag: str, text: str, numeric: bool) -> str:
    kind = ' class="number"' if numeric else ' class="long"' if len(text) > 30 else ""
    return f"<{tag}{kind}>{escape(text)}</{tag}>"


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_blank(value: Any) -> bool:
    if isinstance(value, str | list | tuple | dict):
        return not value
    return value is None or (isinstance(value, float) and math.isnan(value))


def shown(value: Any) -> str:
    """A value as a reader wants it: few digits, and no brackets."""
    if _is_blank(value):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"
    if isinstance(value, list | tuple):
        if len(value) > 2 and all(item == value[0] for item in value):
            return f"{shown(value[0])} for all {len(value)}"
        return "; ".join(map(shown, value))
    if isinstance(value, dict):
        return ", ".join(f"{key} = {shown(item)}" for key, item in value.items())
    return str(value)
