"""Headless Chromium for tests of pages."""

import functools
import shutil

import pytest

VIEWPORT = {"width": 1200, "height": 1000}


@pytest.fixture(scope="session")
def tab():
    """Gives the one tab with scripts, or the one without. A new tab is a new process, which costs more than a test."""
    executable = shutil.which("chromium")
    if executable is None:
        pytest.skip("chromium is not on the PATH")
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=executable, args=["--disable-gpu", "--disable-quic"])
        yield functools.cache(lambda scripts: chromium.new_page(java_script_enabled=scripts, offline=True))
        chromium.close()


@pytest.fixture
def open_page(tab, tmp_path):
    """Opens HTML from a file, offline. The test fails on a console error, a script error, a dialog or a request."""
    pages, addresses, problems = set(), [], []
    listeners = {
        "console": lambda message: message.type in ("error", "warning") and problems.append(message.text),
        "pageerror": lambda error: problems.append(str(error)),
        "dialog": lambda dialog: (problems.append(f"dialog: {dialog.message}"), dialog.dismiss()),
        "request": lambda request: request.url != addresses[-1] and problems.append(request.url),
    }

    def open_html(html, scripts=True):
        path = tmp_path / f"page-{len(addresses)}.html"
        path.write_text(html, encoding="utf-8")
        addresses.append(path.as_uri())
        page = tab(scripts)
        if page not in pages:
            pages.add(page)
            for event, listener in listeners.items():
                page.on(event, listener)
        page.emulate_media(media="null")
        page.set_viewport_size(VIEWPORT)
        page.goto(addresses[-1])
        return page

    yield open_html
    for page in pages:
        page.title()  # a round trip, so that every event has arrived
        for event, listener in listeners.items():
            page.remove_listener(event, listener)
    assert not problems
