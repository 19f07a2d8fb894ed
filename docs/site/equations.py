"""A MkDocs hook that turns LaTeX into MathML, which a browser draws with no script."""

import html
import re

from latex2mathml.converter import convert

_MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    return _MARKED.sub(_mathml, content)


def _mathml(marked: re.Match[str]) -> str:
    # Pages write \mathbf h_{ki}, as Markdown can take }_{ for emphasis. The converter needs braces.
    latex = re.sub(r"(\\math[a-z]+) (\w)", r"\1{\2}", html.unescape(marked[2]))
    mathml = convert(latex, display="block" if marked[1] == "div" else "inline")
    return mathml.replace("<mi>&#x0007E;</mi>", "<mo>∼</mo>")  # it takes \sim for a letter
