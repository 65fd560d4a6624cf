"""``switchsde reproduce``, on shortened experiments."""

import numpy as np
import pytest

from switchsde._app.cli import main
from switchsde._app.reproduce import table
from switchsde._app.reproduce.experiments import EXPERIMENTS
from switchsde._simulation.scenarios import SCENARIOS


@pytest.fixture
def short(monkeypatch):
    monkeypatch.delenv("SWITCHSDE_DATA", raising=False)
    for name, experiment in EXPERIMENTS.items():
        monkeypatch.setitem(EXPERIMENTS, name, experiment._replace(samples=400, shown=100))


def rows_of(path):
    lines = [line.split("|")[1:-1] for line in path.read_text().splitlines() if line.startswith("|")]
    return {line[0].strip(): [cell.strip() for cell in line[1:]] for line in lines}


@pytest.mark.usefixtures("short")
def test_an_experiment_gives_a_figure_and_a_table_that_are_not_silently_replaced(tmp_path, capsys):
    command = ["reproduce", "two-mode", "--out", str(tmp_path), "--threads", "1"]
    assert main(command) == 0
    rows = rows_of(tmp_path / "two-mode.md")
    assert rows[""] == ["truth", "paper", "mixture", "coupled"]
    truth, paper, mixture, coupled = map(float, rows["set point 1"])
    assert (truth, paper) == (1, 0.41)
    assert (mixture, coupled) == pytest.approx((1, 1), abs=0.3)
    assert (tmp_path / "two-mode.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "two-mode.md").read_text() in capsys.readouterr().out
    assert main(command) == 2
    assert "already exists" in capsys.readouterr().err


@pytest.mark.usefixtures("short")
def test_the_ion_channel_is_called_simulated_and_a_given_recording_is_fitted_beside_it(tmp_path):
    path = tmp_path / "patch.npy"
    np.save(path, 5 * SCENARIOS["slow-filter"].run(0, 300).recording.values)
    assert (
        main(["reproduce", "ion-channel", "--out", str(tmp_path), "--recording", str(path), "--dt", "1"]) == 0
    )
    assert "SIMULATED" in (tmp_path / "ion-channel.md").read_text()
    rows = rows_of(tmp_path / "ion-channel-real.md")
    assert [float(cell) for cell in rows["set point 1"]] == pytest.approx([5, 5], abs=1)


def test_an_unknown_experiment_is_refused_before_any_work(tmp_path, capsys):
    assert main(["reproduce", "two-mode", "five-well", "--out", str(tmp_path)]) == 2
    assert "no experiment is called 'five-well'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_the_papers_modes_are_in_the_order_of_the_true_ones(name):
    truth = SCENARIOS[name].set_points
    paper = np.reshape(EXPERIMENTS[name].paper["set point"], truth.shape)
    assert np.linalg.norm(paper[:, None] - truth, axis=2).argmin(axis=1).tolist() == list(range(len(truth)))
    columns = {"truth": table.of_truth(SCENARIOS[name]), "paper": EXPERIMENTS[name].paper}
    assert table.markdown(columns).count("set point") == len(truth)
