"""The page in a real browser, for tests, benchmarks and the docs' pictures."""

import base64
import contextlib
import importlib.util
import shutil

import numpy as np

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
AVAILABLE = bool(CHROMIUM and importlib.util.find_spec("playwright"))


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=CHROMIUM) as browser:
        yield browser


@contextlib.contextmanager
def opened(browser, path, width=1280, height=800, **options):
    """It must end with no message on the console, no dialog, and no request but for the file itself."""
    address, seen = path.absolute().as_uri(), []
    with browser.new_page(viewport={"width": width, "height": height}, offline=True, **options) as tab:
        for event in "console", "pageerror", "dialog":
            tab.on(event, lambda what: seen.append(what))
        tab.on("request", lambda request: request.url == address or seen.append(request.url))
        tab.goto(address)
        tab.evaluate("typeof ready === 'undefined' || ready.then((parts) => void (window.shown = parts))")
        yield tab
    assert not seen


def settle(tab):
    tab.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def slide(tab, position):
    tab.locator("#slider").fill(str(position))
    settle(tab)


def labels_on(tab):
    script = """() => new Promise((done) => {
        const { parts, objectOf } = shown.scene, reader = new FileReader();
        reader.onload = () => done([data.rows, reader.result.split(",")[1]]);
        reader.readAsDataURL(new Blob([parts.map((part) => objectOf[part])]));
    })"""
    rows, text = tab.evaluate(script)
    return np.frombuffer(base64.b64decode(text), np.uint32).reshape(rows, -1)
