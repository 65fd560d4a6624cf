"""A page in a real browser, read as a person would read it."""

import json
import os
import shutil
from contextlib import contextmanager

import numpy as np
import pytest

_PROGRAMS = ("chromium", "chromium-browser", "google-chrome")


@contextmanager
def chromium():
    program = next(filter(None, map(shutil.which, _PROGRAMS)), None)
    if program is None:
        (pytest.fail if os.environ.get("SWITCHSDE_NEEDS_BROWSER") else pytest.skip)(
            "Chromium is not installed"
        )
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


class Page:
    """On leaving it, there must have been no error, no dialog and no request but for the file itself."""

    def __init__(self, browser, path):
        self.tab, self.faults = browser.new_page(viewport={"width": 1400, "height": 900}, offline=True), []
        address, note = path.as_uri(), self.faults.append
        self.tab.on("console", lambda line: line.type == "error" and note(line.text))
        self.tab.on("pageerror", lambda error: note(error.stack))
        self.tab.on("dialog", lambda dialog: (note(dialog.message), dialog.dismiss()))
        self.tab.on("request", lambda asked: asked.url.startswith((address, "data:")) or note(asked.url))
        self.tab.goto(address)
        self.tab.wait_for_selector("#status:has-text('samples')", timeout=120_000)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.tab.close()
        assert self.faults == []

    def press(self, *keys):
        for key in keys:
            self.tab.keyboard.press(key)

    def text(self, selector):
        return self.tab.text_content(selector)

    @property
    def span(self):
        return np.array(self.tab.eval_on_selector("#chart", "plot => plot.layout.xaxis.range"))

    def curves(self, name, plot="#chart"):
        """The x and y of each curve of that name, from the top panel down."""
        script = "(plot, name) => JSON.stringify(plot.data.filter(t => t.name === name).map(t => [t.x, t.y]))"
        found = json.loads(self.tab.eval_on_selector(plot, script, name))
        return [np.array(curve, float) for curve in found]

    def drag(self, start, end):
        """Across the top panel, between two shares of its width."""
        box = self.tab.locator("#chart .nsewdrag").first.bounding_box()
        height = box["y"] + box["height"] / 2
        self.tab.mouse.move(box["x"] + start * box["width"], height)
        self.tab.mouse.down()
        self.tab.mouse.move(box["x"] + end * box["width"], height, steps=3)
        with self.changing():
            self.tab.mouse.up()

    @contextmanager
    def changing(self):
        """Waits for the line of status to change, since plotly.js answers the mouse later."""
        before = self.text("#status")
        yield
        self.tab.wait_for_function("was => document.getElementById('status').textContent !== was", arg=before)
