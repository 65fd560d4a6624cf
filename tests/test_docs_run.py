"""The code in the manual runs, its guides reach the right answers, and its links lead somewhere."""

import re
import shutil

import numpy as np
import pytest
from matplotlib import pyplot as plt

import manual
from manual import ROOT

PAGES = ["README.md", *sorted(path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md"))]

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")


def the_example_gives_its_rates(names):
    assert not names["fit"].warnings
    # Three seconds hold 200 stays of each kind, whose mean has an error of 1/√200. This is two such errors.
    np.testing.assert_allclose(names["fit"].model.dwell_times, [1 / 100, 1 / 200], rtol=2 / 200**0.5)


def the_channel_gives_its_bursts_and_its_opening_rate(names):
    the_example_gives_its_rates(names)
    assert names["bursting"].kinetics().components.level.tolist() == [0, 0, 1]
    # The channel opens again from four gaps in five, so a burst has five openings, of which some are missed.
    assert 3.5 < names["whole"].openings.mean() < 6
    low, high = names["mechanism"].intervals(0.99)["rates"]
    assert names["opening"] == names["mechanism"].model.rates[1, 2]
    assert low[1, 2] < 1200 < high[1, 2]


def the_pore_gives_its_blockades(names):
    # The recording ends in the last one.
    assert len(names["blockades"]) == 79
    np.testing.assert_allclose(names["blockades"].amplitude, names["currents"][1:-1:2], atol=6)


def the_hairpin_gives_its_rate_at_zero_force(names):
    assert names["one"].model.n_modes == 2
    assert names["low"][0] < 20 * np.exp(-1.9 * 12.75) < names["high"][0]


def the_truth_is_recovered(names):
    low, high = names["fit"].intervals(0.99)["rates"]
    assert ((low < names["truth"].rates) & (names["truth"].rates < high)).all()
    assert not names["fit"].warnings


def the_online_filter_ends_on_the_posteriors_likelihood(names):
    assert names["online"].log_likelihood == pytest.approx(names["posterior"].log_likelihood)


def each_file_gives_its_recordings(names):
    assert [len(names[name]) for name in ("sweeps", "tracks", "birds")] == [2, 2, 2]


def no_file_fails(names):
    assert [row["status"] for row in names["found"].table] == ["done"]


ANSWERS = {
    "README.md": the_example_gives_its_rates,
    "docs/guides/ion-channel.md": the_channel_gives_its_bursts_and_its_opening_rate,
    "docs/guides/nanopore.md": the_pore_gives_its_blockades,
    "docs/guides/tweezers.md": the_hairpin_gives_its_rate_at_zero_force,
    "docs/guides/smfret.md": the_truth_is_recovered,
    "docs/guides/irregular.md": the_truth_is_recovered,
    "docs/fitting.md": the_truth_is_recovered,
    "docs/posteriors.md": the_online_filter_ends_on_the_posteriors_likelihood,
    "docs/files.md": each_file_gives_its_recordings,
    "docs/batch.md": no_file_fails,
}


@pytest.fixture
def scheduler(monkeypatch):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, scheduler_port=0, **local) as cluster:
        monkeypatch.setenv("SCHEDULER", cluster.scheduler_address)
        yield


@pytest.mark.parametrize("page", sorted({*PAGES, *ANSWERS}))
def test_every_block_runs(page, tmp_path, monkeypatch, request):
    text = (ROOT / page).read_text(encoding="utf-8")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: plt.close("all"))
    if "$SCHEDULER" in text:
        request.getfixturevalue("scheduler")
    manual.write_readers_files(text)
    names = manual.run(text)
    if page in ANSWERS:
        ANSWERS[page](names)


@pytest.mark.parametrize(
    "block",
    [
        "sh\nswitchsde fit missing.csv --modes 2",
        "sh\nmake",
        "bash\nls",
        "\nsw.fit(x)",
        "sh\npip install .[no]",
    ],
)
def test_a_block_that_fails_or_cannot_be_run_is_noticed(block):
    with pytest.raises(AssertionError):
        manual.run(f"```{block}\n```")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)", (ROOT / page).read_text(encoding="utf-8"))
    assert [link for link in links if not ((ROOT / page).parent / link).exists()] == []
