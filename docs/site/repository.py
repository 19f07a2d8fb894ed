"""A MkDocs hook that puts on the site each file of the repository that a page links to.

A link to `../examples/study.toml` leads to a page that shows that file. A notebook is a download.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
_DOWNLOADS = (".ipynb", ".png")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    waiting = [
        path for page in DOCS.glob("*.md") for path in _linked(page.read_text("utf-8"), page)
    ]
    while waiting:
        path = waiting.pop()
        if not path.exists() or files.get_file_from_path(_place(path)):
            continue  # MkDocs reports a link that leads nowhere
        if path.suffix in _DOWNLOADS:
            files.append(File.generated(config, _place(path), abs_src_path=str(path)))
            continue
        text = _shown(path)
        waiting += _linked(text, path)
        files.append(File.generated(config, _place(path), content=_relinked(text, path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.generated_by:
        page.meta["search"] = {"exclude": True}
        return markdown
    return _relinked(markdown, DOCS / page.file.src_uri)


def _linked(text: str, source: Path) -> list[Path]:
    return [(source.parent / link).resolve() for link in _LINK.findall(text)]


def _relinked(text: str, source: Path) -> str:
    def on_the_site(link: re.Match[str]) -> str:
        target = (source.parent / link[0]).resolve()
        if not target.exists():
            return link[0]
        return os.path.relpath(_place(target), Path(_place(source)).parent)

    return _LINK.sub(on_the_site, text)


def _place(path: Path) -> str:
    """Where a file of the repository is among the site's sources."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    name = path.relative_to(ROOT).as_posix().lstrip(".")
    return f"repository/{name}" + ("" if path.suffix in (".md", *_DOWNLOADS) else ".md")


def _shown(path: Path) -> str:
    if path.suffix == ".md":
        return path.read_text("utf-8")
    title = f"# `{path.relative_to(ROOT)}`\n\n"
    if path.is_dir():
        names = sorted(one.name for one in path.iterdir() if one.is_file())
        return title + "\n".join(f"- [`{name}`]({path.name}/{name})" for name in names)
    language = {".m": "matlab", ".yml": "yaml"}.get(path.suffix, path.suffix[1:])
    return f"{title}````{language}\n{path.read_text('utf-8')}````\n"
