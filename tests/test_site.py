"""The site that `make docs` builds: complete, searchable, and needing nothing from outside."""

import functools
import html
import http.server
import json
import queue
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import typer

import cobeam
from cobeam.cli.main import app

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.system
# It opens the site on a search, and posts what was found and what had to be loaded.
READER = """<!doctype html>
<iframe width="1300" height="800" src="index.html?q=indoor_share"></iframe>
<script>
const timer = setInterval(() => {
  const site = frames[0];
  const found = [...site.document.querySelectorAll(".md-search-result__link")].map(a => a.href);
  if (!found.length) return;
  clearInterval(timer);
  const loaded = site.performance.getEntriesByType("resource").map(entry => entry.name);
  const fraction = site.document.querySelector("mfrac").children;
  const stacked = fraction[0].getBoundingClientRect().y < fraction[1].getBoundingClientRect().y - 5;
  fetch("seen", {method: "POST", body: JSON.stringify({found, loaded, stacked})});
}, 200);
</script>
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    build = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    done = subprocess.run(build, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def words(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", "", page.read_text())).split())


def test_no_page_or_style_loads_anything_from_outside(site):
    loads = r"""(?:\bsrc=|<link [^>]*href=|url\(|@import )["']?([^"')\s>]+)"""
    files = [*site.rglob("*.html"), *site.rglob("*.css"), *site.rglob("*.svg")]
    addresses = {one for file in files for one in re.findall(loads, file.read_text())}
    assert "images/roles.svg" in addresses
    assert [one for one in addresses if re.match("(https?:)?//", one)] == []


def test_every_equation_is_mathml(site):
    assert (site / "index.html").read_text().count('display="block"') == 4
    for page in site.glob("*.html"):
        assert "arithmatex" not in page.read_text(), page.name
        assert not re.search(r"<m[io]>\\[a-zA-Z]", page.read_text()), (
            f"unknown LaTeX in {page.name}"
        )


def test_the_reference_has_every_flag_and_public_name(site):
    commands = words(site / "reference-commands.html")
    group = typer.main.get_group(app)
    for command in [*group.commands.values(), *group.commands["scenario"].commands.values()]:
        flags = [one.opts[0] for one in command.params if not (one.hidden or command.hidden)]
        assert [flag for flag in flags if flag[0] == "-" and flag not in commands] == []
    pages = [site / "reference-python.html", site / "reference-results.html"]
    headings = re.findall(r"<h[23] [^>]*><code>(\w+)", "".join(one.read_text() for one in pages))
    assert sorted(headings) == cobeam.__all__
    assert "hops The longest chain of messages" in words(pages[1])
    assert "count_traffic Count bytes" in words(site / "reference-keys.html")


def test_a_link_to_a_file_of_the_repository_shows_that_file(site):
    assert 'href="repository/index.html"' in (site / "index.html").read_text()
    example = " ".join((ROOT / "examples" / "paper_figure.py").read_text().split())
    assert example in words(site / "repository" / "examples" / "paper_figure.py.html")


def test_a_browser_searches_and_draws_equations_with_the_site_alone(site, tmp_path):
    browser = shutil.which("chromium") or pytest.skip("chromium is not installed")
    served = shutil.copytree(site, tmp_path / "site")
    (served / "reader.html").write_text(READER)
    posted = queue.Queue()

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_POST(self):
            posted.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))

    handler = functools.partial(Handler, directory=served)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        home = f"http://127.0.0.1:{server.server_port}/"
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
        flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
        flags += [f"--user-data-dir={tmp_path / 'profile'}"]
        with subprocess.Popen([browser, *flags, f"{home}reader.html"]) as chromium:
            try:
                seen = posted.get(timeout=120)
            finally:
                chromium.terminate()
                server.shutdown()
    assert any("reference-keys.html" in link for link in seen["found"])
    assert seen["stacked"]
    assert seen["loaded"] and all(one.startswith(home) for one in seen["loaded"])
