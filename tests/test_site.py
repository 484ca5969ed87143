"""The manual as a browser shows it."""

import functools
import http.server
import shutil
import subprocess
import sys
import threading

import pytest
from playwright.sync_api import sync_playwright

from support import ROOT

# What reaches past the page's edge, or is cut off or scrolls inside its own box.
CUT_OFF = """() => {
    const edge = document.documentElement.clientWidth + 1;
    const scrolls = (box) =>
        getComputedStyle(box).overflowX != "visible" && box.scrollWidth > box.clientWidth + 1;
    return [...document.querySelectorAll("article *:not(.headerlink)")]
        .filter((box) => box.checkVisibility() && (box.getBoundingClientRect().right > edge || scrolls(box)))
        .map((box) => `${box.tagName}: ${box.textContent.trim().slice(0, 50)}`);
}"""


class QuietHandler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    for name in ("docs", "src"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "mkdocs.yml", folder)
    command = [sys.executable, "-m", "zensical", "build", "--strict"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return folder / "site"


@pytest.fixture
def page(site):
    """A tab on the site. A request to any other address is refused, and fails the test."""
    assert shutil.which("chromium"), "these tests need Chromium on PATH"
    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(QuietHandler, directory=site)
    )
    address, elsewhere = f"http://127.0.0.1:{server.server_port}/", []
    serving = threading.Thread(target=server.serve_forever)
    serving.start()
    try:
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(base_url=address)
            page.route(
                lambda url: not url.startswith(address),
                lambda route: (elsewhere.append(route.request.url), route.abort()),
            )
            yield page
            browser.close()
    finally:
        server.shutdown()
        server.server_close()
        serving.join()
    assert elsewhere == []


@pytest.mark.parametrize("width", [1280, 400])
def test_nothing_is_cut_off(site, page, width):
    page.set_viewport_size({"width": width, "height": 900})
    paths = [path.relative_to(site).as_posix() for path in site.rglob("index.html")]
    assert len(paths) == len(list(ROOT.glob("docs/**/*.md")))
    found = {}
    for path in paths:
        page.goto(path)
        found[path] = page.evaluate(CUT_OFF)[:3]
        assert page.evaluate("[...document.images].every((image) => image.naturalWidth)"), path
    assert {path: boxes for path, boxes in found.items() if boxes} == {}
    page.evaluate("document.querySelector('article p').style.width = '2000px'")
    assert page.evaluate(CUT_OFF)


def test_the_menu_is_grouped_and_has_every_page_and_code_has_colour(page):
    page.goto("guides/codec-plugin/")
    menu = page.locator(".md-nav--primary")
    groups = menu.locator(".md-nav__item--section > .md-nav__link").all_inner_texts()
    assert [group.strip() for group in groups] == ["Guides", "Concepts", "Reference", "For maintainers"]
    links = menu.locator("a.md-nav__link").evaluate_all("(links) => links.map((link) => link.pathname)")
    assert len(set(links)) == len(list(ROOT.glob("docs/**/*.md")))
    colours = page.locator("article pre span").evaluate_all(
        "(all) => all.map((one) => getComputedStyle(one).color)"
    )
    assert len(set(colours)) > 3


def test_search_finds_an_error_by_its_text(page):
    page.goto("")
    page.locator(".md-search__button").click()
    page.get_by_role("combobox").fill("monkey-patched")
    page.locator("a[href*='troubleshooting/'][href*='#has-monkey-patched']").click()
    page.wait_for_url(lambda url: "troubleshooting" in url)
