"""Draws the guides' figures by running their code, and photographs the page. It needs Chromium."""

import io
import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

from matplotlib import pyplot as plt
from PIL import Image
from playwright.sync_api import sync_playwright

import switchsde as sw

HERE = Path(__file__).resolve().parent


def keep(png, name):
    """A palette makes the file a third of the size."""
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture.quantize(method=Image.Quantize.MAXCOVERAGE).save(HERE / f"{name}.png", optimize=True)


def draw(guide):
    """Keeps the last figure that the guide makes, and returns its fit."""
    names, png = {}, io.BytesIO()
    for code in re.findall(r"```python\n(.*?)```", guide.read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
    plt.savefig(png, dpi=90)
    keep(png.getvalue(), f"guide-{guide.stem}")
    return names["fit"]


def photograph(fit):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1200, "height": 870})
        tab.goto(sw.view(fit, "fit.html").resolve().as_uri())
        tab.wait_for_selector("#status:has-text('samples')")
        for key in ["ArrowRight"] * 12 + ["-"] * 2:
            tab.keyboard.press(key)
        keep(tab.screenshot(), "page")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(HERE.parent.parent / "examples", "examples")
        guides = sorted((HERE.parent / "guides").glob("*.md"))
        fits = {one.stem: draw(one) for one in guides if f"guide-{one.stem}.png" in one.read_text("utf-8")}
        photograph(fits["ion-channel"])
