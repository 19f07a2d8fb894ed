"""A MkDocs hook that turns LaTeX into MathML, which a browser draws with no script."""

import html
import re

from latex2mathml.converter import convert

_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    return _MARKED.sub(_mathml, content)


def _mathml(marked: re.Match[str]) -> str:
    return convert(html.unescape(marked[2]), display="block" if marked[1] == "div" else "inline")
