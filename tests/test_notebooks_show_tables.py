from xml.etree import ElementTree

import numpy as np
import pytest

import switchsde as sw

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")

MODEL = sw.Model.from_set_points(
    rates=[[0, 0.03], [0.08, 0]], relaxation=2, set_points=[0, 1.5], diffusion=0.01, noise_cov=0.02
)


def shown(value):
    """The cells of each table, and all the words."""
    root = ElementTree.fromstring(value._repr_html_())
    assert {node.tag for node in root.iter()} <= {"div", "p", "table", "tr", "th", "td"}
    tables = [[[cell.text or "" for cell in row] for row in table] for table in root.iter("table")]
    return tables, " ".join(root.itertext()).split()


def test_a_fit_and_a_selection_show_their_summaries_with_names_as_text():
    recording = sw.simulate(MODEL, np.arange(800), seed=0).recording.replace(units="<b>&")
    selection = sw.select(recording, modes=[1, 2], lags=0, noise="shared")
    fit = sw.fit(recording, scheme=sw.Scheme(["<i>", "two words"]), start=selection.best.model)
    (modes, rates), words = shown(fit)
    assert words == fit.summary().split()
    assert [row[0] for row in modes] == ["mode", "<i>", "two words"]
    assert float(rates[1][1].split(" ± ")[0]) == pytest.approx(fit.model.rates[0, 1], rel=0.01)
    (table,), words = shown(selection)
    assert words == selection.summary().split()
    assert [(row[0], row[-1]) for row in table[1:]] == [("1", ""), ("2", "chosen")]


def test_a_model_shows_its_parameters_and_only_the_shapes_of_large_ones():
    (modes, rates, common), _ = shown(MODEL)
    columns = {name: cells for name, *cells in zip(*modes, strict=True)}
    assert (columns["set_points"], columns["dwell_times"]) == (["0", "1.5"], ["33.33", "12.5"])
    assert rates == [["rates", "to 0", "to 1"], ["from 0", "-0.03", "0.03"], ["from 1", "0.08", "-0.08"]]
    assert dict(common)["noise_cov"] == "0.02"
    assert "lag_weights" not in dict(common)
    wide = MODEL.replace(observation_matrix=np.ones((9, 1)), observation_offset=0, noise_cov=1)
    assert dict(shown(wide)[0][2])["noise_cov"] == "9 × 9 values"
