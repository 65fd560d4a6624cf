"""The page, in Chromium. What it draws is compared with the posterior that it was made from."""

from base64 import b64decode
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import switchsde as sw
from browser import Page, chromium
from switchsde._app.cli import main
from switchsde._app.view import diagram, series

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")

CHANNEL = sw.Model.from_set_points(
    rates=[[0, 50], [100, 0]], relaxation=8000, set_points=[0, 5], diffusion=2000, noise_cov=0.25
)
MARKUP = """</script><img src=x onerror=alert(1)><b>$a$ &amp; "'<!--"""
# The page keeps 16 bits of a value's distance from the centre, and probabilities in steps of 1/255.
BITS, STEP = 2**-15, 1 / 255


@pytest.fixture(scope="module")
def browser():
    with chromium() as found:
        yield found


def record(rows, seed=0):
    return sw.simulate(CHANNEL, np.arange(rows) * 1e-4, seed=seed).recording.replace(
        time_unit="s", units="pA"
    )


def with_findings(fit, *findings):
    found = tuple(
        sw.Finding("stretch", message, recordings=() if index is None else (index,), start=start, stop=stop)
        for message, index, start, stop in findings
    )
    return replace(fit, warnings=tuple(one.message for one in found), _findings=found)


def assert_shows_the_samples(page, posterior):
    ((times, values),), recording = page.curves("data"), posterior.corrected
    rows = np.rint((times - recording.start) / recording.dt).astype(int)
    assert times[0] <= page.span[0] < page.span[1] <= times[-1]
    assert (np.diff(rows) == 1).all()
    np.testing.assert_allclose(values, recording.values[rows, 0], atol=BITS * np.ptp(recording.values))
    np.testing.assert_allclose(page.curves("mode 1")[0][1], posterior.mode_probs[rows, 1], atol=STEP)


def test_zoom_and_keys_lead_from_the_whole_to_single_samples(browser, tmp_path):
    fit = sw.fit([record(40_000), record(3000, 1)], start=CHANNEL, lags=0, noise="shared")
    fit = with_findings(fit, ("Here.", 1, 0.1, 0.15), ("Nowhere.", None, None, None))
    posterior, events = fit.posteriors[0], fit.posteriors[0].events()
    with Page(browser, sw.view(fit, tmp_path / "fit.html")) as page:
        np.testing.assert_allclose(page.span, [0, 3.9999])
        drawn, values = page.curves("data")[0][1], posterior.recording.values
        assert len(drawn) < len(values) / 10
        assert [np.nanmin(drawn), np.nanmax(drawn)] == pytest.approx([values.min(), values.max()], abs=1e-3)

        page.drag(0.5, 0.6)
        np.testing.assert_allclose(page.span, [2, 2.4], atol=0.01)
        page.press(*"+" * 10)
        assert np.ptp(page.span) == pytest.approx(4e-4)
        assert_shows_the_samples(page, posterior)
        before = page.span
        page.press("Shift+ArrowRight", "-")
        np.testing.assert_allclose(page.span, before + np.array([0, 4e-4]))

        page.press("0", "ArrowRight")
        assert "censored" in page.text("#status")
        page.press(*["ArrowRight"] * 3, "ArrowLeft")
        assert "censored" not in page.text("#status")
        shown, own = page.text("#status").split("amplitude ")[1].split(), posterior.events(measured=True)[2]
        assert float(shown[0]) == pytest.approx(own.amplitude, abs=own.amplitude_error / 10)
        assert float(shown[2]) == pytest.approx(own.amplitude_error, rel=0.05)
        assert f"event 3 of {len(events)} · mode {events[2]['mode']}" in page.text("#status")
        assert page.span.mean() == pytest.approx(events[2].start + events[2].duration / 2)
        times, levels = page.curves("idealised")[0]
        assert levels[times == events[2].start] == pytest.approx(events.level[1:3], abs=1e-3)
        page.tab.select_option("#kind", str(events[2]["mode"]))
        page.press("ArrowRight")
        assert "event 5 of" in page.text("#status")
        with page.changing():
            page.tab.dblclick("#chart .nsewdrag", force=True)
        np.testing.assert_allclose(page.span, [0, 3.9999])

        page.press("ArrowDown", "ArrowDown", "+")
        assert "of 3,000 samples" in page.text("#status")
        assert_shows_the_samples(page, fit.posteriors[1])
        page.press("ArrowUp")
        assert page.tab.locator("#warnings li").count() == 2
        page.tab.click("#warnings button")
        assert page.tab.input_value("#recording") == "1"
        assert 0.05 < page.span[0] < 0.1 < 0.15 < page.span[1] < 0.2

        assert f"0 → 1: {fit.model.rates[0, 1]:.3g}" in page.text("#scheme")
        assert f"{fit.log_likelihood:.2f}" in page.text("#summary")
        assert page.tab.eval_on_selector_all("img", "all => all.filter(x => x.naturalWidth).length") == 7
        assert not page.tab.is_visible("#map, #left-out")


def test_names_stay_text_and_corrections_can_be_undone(browser, tmp_path):
    clean = record(3000)
    values = clean.values[:, 0] + np.sin(2 * np.pi * 50 * clean.times)
    values[700] = 1e4
    odd = clean.replace(values=values, name=MARKUP, channels=MARKUP, units="<i>")
    fit = sw.fit(odd, scheme=sw.Scheme(["<u>", MARKUP]), start=CHANNEL, mains=50, lags=0, noise="shared")
    with Page(browser, sw.view(replace(fit, warnings=(MARKUP,)), tmp_path / "fit.html")) as page:
        for place in (
            "h1",
            "#warnings",
            "#recording",
            "#kind",
            "#key",
            "#summary",
            "#scheme",
            "#chart .ytitle",
        ):
            assert MARKUP in page.text(place)
        assert page.tab.locator("b, u, img:not([alt]), #chart tspan").count() == 0
        picture = b64decode(page.tab.get_attribute("#amplitudes img", "src").partition(",")[2])
        assert MARKUP in "".join(ElementTree.fromstring(picture).itertext())

        assert page.curves("set aside")[0][0] == pytest.approx([0.07])
        page.press("+", "+")
        for shown in fit.posteriors[0].corrected, odd:
            page.tab.set_checked("#recorded", shown is odd)
            times, drawn = page.curves("data")[0]
            np.testing.assert_allclose(
                drawn, shown.values[np.rint(times * 1e4).astype(int), 0], atol=10 * BITS
            )


def test_a_walk_has_a_map_and_a_speed_in_place_of_levels(browser, tmp_path):
    walk = sw.Model(
        rates=[[0, 0.02], [0.02, 0]],
        drift_matrix=0,
        drift_offset=np.zeros((2, 2)),
        diffusion=[0.02 * np.eye(2), np.eye(2)],
        noise_cov=0.01,
        initial_mean=np.full((2, 2), 4e6),
        initial_cov=1,
    )
    track = sw.simulate(walk, 1.7e9 + sw.poisson_times(1, count=400, seed=0), seed=0).recording
    posterior = sw.smooth(walk, track)
    with Page(browser, sw.view([posterior, sw.smooth(walk, track[:1])], tmp_path / "fit.html")) as page:
        assert not page.curves("idealised")
        times, speeds = page.curves("data")[2]
        np.testing.assert_array_equal(times, track.times)
        true = np.linalg.norm(np.diff(track.values, axis=0), axis=1) / track.gaps(1, 400)
        np.testing.assert_allclose(speeds[1:], true, atol=BITS * true.max())

        page.press("+")
        inside = (track.times >= page.span[0]) & (track.times <= page.span[1])
        (fixes,) = page.curves("fixes", "#map")
        np.testing.assert_allclose(fixes.T, track.values[inside], rtol=0, atol=BITS * np.ptp(track.values))
        colours = np.array(page.tab.eval_on_selector("#map", "plot => plot.data.at(-1).marker.color"))
        clear = np.abs(posterior.mode_probs[inside, 1] - 0.5) > STEP
        assert ((colours == "#e69f00") == posterior.modes[inside])[clear].all()
        page.press("ArrowDown", "+", "ArrowRight")
        assert page.curves("fixes", "#map")[0].shape == (2, 1)


def test_past_its_size_the_page_holds_an_envelope_and_says_so(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(series, "MOST_NUMBERS", 1_000_000)
    recording = record(400_000)
    fit = sw.fit(recording[:3000], start=CHANNEL, lags=0, noise="shared")
    fit = with_findings(replace(fit, recordings=(recording,)), ("Here.", 0, 12.34, 12.341))
    with Page(browser, sw.view(fit, tmp_path / "fit.html")) as page:
        assert "envelope" in page.text("#left-out")
        drawn, values = page.curves("envelope")[0][1], recording.values
        assert [np.nanmin(drawn), np.nanmax(drawn)] == pytest.approx([values.min(), values.max()], abs=1e-3)
        assert page.curves("mode 1")[0][1].mean() == pytest.approx(fit.posteriors[0].occupancy[1], abs=0.01)
        page.tab.click("#warnings button")
        assert page.span[0] < 12.34 < page.span[1]
        assert_shows_the_samples(page, fit.posteriors[0])


def test_the_amplitudes_of_a_model_match_its_own_data():
    ax = sw.plot.amplitudes(sw.smooth(CHANNEL, record(20_000)), Figure().subplots())
    bars, curve = (200 * percent for percent in (ax.patches[0].get_data().values, ax.lines[-1].get_ydata()))
    full = curve > 10
    # Were the samples independent, this would be 1 ± 0.15. The relaxation can at most double it.
    assert np.mean((bars - curve)[full] ** 2 / curve[full]) < 2
    assert bars[full].sum() > 0.95 * 20_000


@pytest.mark.parametrize("links", [[], [(0, 2), (2, 1), (1, 3)], [(0, 1), (1, 2), (2, 0)], [(0, 1), (2, 3)]])
def test_each_arrow_of_the_diagram_joins_its_own_modes(links):
    rates = np.zeros((4, 4))
    for link in links:
        rates[link] = 1
    drawing = ElementTree.fromstring(diagram.diagram(rates, "abcd", ["red"] * 4))
    discs = [g.get("transform")[10:-1].split() for g in drawing.iter("g") if g.get("transform")]
    ends = [
        g.find("path").get("d")[1:].replace("L", " ").split() for g in drawing.iter("g") if g.get("class")
    ]
    distances = np.linalg.norm(np.array(ends, float).reshape(-1, 2, 1, 2) - np.array(discs, float), axis=3)
    assert len(set(map(tuple, discs))) == 4
    assert list(map(tuple, distances.argmin(axis=2))) == sorted(links)


def test_the_command_writes_the_same_page_and_refuses_what_it_cannot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit = sw.fit(record(1000), start=CHANNEL, lags=0, noise="shared")
    fit.save("run.zip")
    fit.save("bare.zip", data=False)
    np.save("other.npy", record(700, 1).values)
    assert main(["view", "run.zip", "--out", "fit.html"]) == 0
    page = (tmp_path / "fit.html").read_bytes()
    assert page == sw.view(sw.load("run.zip"), "same.html").read_bytes()
    assert main(["view", "bare.zip", "other.npy", "--dt", "1e-4", "--out", "same.html", "--overwrite"]) == 0
    assert b"700 samples smoothed" in (tmp_path / "same.html").read_bytes()

    for words, reason in [
        ("run.zip --out fit.html", "already exists"),
        ("run.zip --out run.zip --overwrite", "ends in .html"),
        ("bare.zip --out new.html", "without its data"),
    ]:
        assert main(["view", *words.split()]) == 2
        assert reason in capsys.readouterr().err
    for source, path, reason in [
        (fit, "fit.html", "already exists"),
        (fit, None, "ends in .html"),
        ("run.zip", "new.html", "switchsde.load"),
        (sw.load("bare.zip"), "new.html", "without its data"),
        ([*fit.posteriors, sw.smooth(CHANNEL, record(50))], "new.html", "different models"),
    ]:
        with pytest.raises(sw.InputError, match=reason):
            sw.view(source, path)
    assert (tmp_path / "fit.html").read_bytes() == page
    assert len(list(tmp_path.iterdir())) == 5
