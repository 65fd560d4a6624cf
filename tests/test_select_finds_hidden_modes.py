"""`select(levels=)` finds modes that share a level, and says which schemes are the same to the data."""

import json

import numpy as np
import pytest

import switchsde as sw
from references import faults
from switchsde._app.cli import main
from switchsde._fitting.hidden.graph import Graph, linked

pytestmark = pytest.mark.filterwarnings("ignore::switchsde.FitWarning")


def test_two_shut_and_two_open_modes_are_found_with_their_links():
    rng, rates = np.random.default_rng(0), faults.HIDDEN["C-O-C-O"]
    x = faults.recorded(rng, 2.0 * (faults.chain(rng, rates, 15_000) >= 2))
    found = sw.select(sw.Recording(x, dt=faults.DT), range(1, 5), levels=2, lags=0, noise="shared", threads=1)
    assert found.table.modes.tolist() == [2, 3, 4]
    np.testing.assert_allclose(found.best.model.levels[:, 0], [0, 0, 2, 2], atol=0.05)
    assert any(faults.has_links(one, rates) for one in (found.scheme, *found.alternatives))
    assert not found.best.warnings


def test_bursts_are_mended_and_the_equivalent_scheme_is_reported(tmp_path, capsys):
    """C–C–O and C–O–C make the same signal (Kienker, 1989)."""
    np.save(path := tmp_path / "a.npy", faults.recordings_of("bursts", 0)[0].values[:8000, 0])
    main(["select", str(path), "--dt", "1e-4", "--modes", "2-3", "--levels", "2", "--json"])
    document = json.loads(capsys.readouterr().out)
    schemes = [sw.Scheme(**one) for one in (document["scheme"], *document["alternatives"])]
    assert sorted("0a <-> 0b" in linked(one) for one in schemes) == [False, True]
    assert not document["findings"]
    assert any("cannot tell" in message for message in document["warnings"])


def test_no_mode_is_added_to_a_plain_channel_and_held_levels_stay():
    x = sw.Recording(faults.patch(np.random.default_rng(0), 5000), dt=faults.DT)
    found = sw.select(x, [2, 3], levels=2, fixed={"set_points": [0, 2]})
    assert (len(found.scheme), found.alternatives, found.warnings) == (2, (), ())
    assert set(found.fits[1].model.levels[:, 0]) == {0, 2}


def test_steps_reach_every_tree_of_two_shut_and_two_open_modes():
    """Of Cayley's sixteen, four paths and two stars differ by more than the order of a level's modes."""
    chain = np.eye(4, k=1) + np.eye(4, k=-1)
    seen, queue = set(), [Graph(np.array([0, 0, 1, 1]), chain - np.diag(chain.sum(axis=1)))]
    for graph in queue:
        if len(graph.links) == 3 and graph.shape not in seen:
            seen.add(graph.shape)
            queue += graph.relinked()
    assert len(seen) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 1}, "levels"),
        ({"levels": "two"}, "levels"),
        ({"levels": 3, "modes": [1, 2]}, "from 3"),
        ({"levels": 2, "modes": [2, 30]}, "to 10"),
        ({"levels": 2, "fixed": {"rates": [[0, 1], [1, 0]]}}, "cannot hold"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(sw.InputError, match=message):
        sw.select(sw.Recording(np.arange(100) % 7), **options)
