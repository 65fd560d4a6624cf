"""The code in the manual runs, its guides reach the right answers, and its links lead somewhere."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)

    def run(page):
        names = {}
        for code in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
            exec(code, names)
        return names

    yield run
    plt.close("all")


@pytest.mark.parametrize("page", ["README.md", "docs/guides/ion-channel.md"])
def test_the_example_gives_its_rates(run, page):
    names = run(page)
    assert names.get("best", names["fit"]) is names["fit"]
    assert not names["fit"].warnings
    np.testing.assert_allclose(names["fit"].model.dwell_times, [1 / 100, 1 / 200], rtol=0.15)


@pytest.mark.parametrize("page", ["docs/guides/smfret.md", "docs/guides/irregular.md", "docs/fitting.md"])
def test_a_simulated_truth_is_recovered(run, page):
    names = run(page)
    low, high = names["fit"].intervals(0.99)["rates"]
    assert ((low < names["truth"].rates) & (names["truth"].rates < high)).all()
    assert not names["fit"].warnings


def test_the_online_filter_ends_on_the_posteriors_likelihood(run):
    names = run("docs/posteriors.md")
    assert names["online"].log_likelihood == pytest.approx(names["posterior"].log_likelihood)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
