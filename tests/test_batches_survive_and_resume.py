import csv
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import switchsde as sw
from switchsde._app.cli import main
from switchsde._simulation.scenarios import SCENARIOS

QUICK = {"report": False, "per_sample": "none", "workers": 1}
MODEL = SCENARIOS["slow-filter"].model


def write(path, seed, samples=600):
    path.parent.mkdir(parents=True, exist_ok=True)
    run = SCENARIOS["slow-filter"].run(seed, samples)
    rows = np.column_stack([run.recording.times, run.recording.values])
    np.savetxt(path, rows, "%.5f", ",", header="time (ms),current (pA)", comments="")
    return path


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.002)
    return found


def test_a_bad_file_is_reported_and_equal_names_do_not_collide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    good = [write(Path("a/cell.csv"), 0), write(Path("b/cell.csv"), 1)]
    Path("=1+1.csv").write_text("nothing to see\n")
    found = sw.batch([good[0], "=1+1.csv", good[1], "1e5", good[0]], "out", modes=2, **QUICK)
    assert [row["status"] for row in found.table] == ["done", "failed", "done", "failed"]
    assert "no such file" in found.failed["1e5"]
    for path, row in zip(good, found.table[::2], strict=True):
        alone = sw.fit(sw.read(path), 2)
        assert sw.load(Path("out", row["folder"], "fit.zip")).model == alone.model
        assert row["rate 1 -> 0"] == alone.model.rates[1, 0]
        assert row["rate 1 -> 0 error"] == pytest.approx(alone.standard_errors["rates"][1, 0])
        assert (row["time_unit"], row["unit"]) == ("ms", "pA")
    with open("out/summary.csv", newline="") as file:
        names = [row["file"] for row in csv.DictReader(file)]
    assert names == [str(good[0]), "'=1+1.csv", str(good[1]), "'1e5"]


def test_only_what_changed_is_done_again(tmp_path):
    files, out = [write(tmp_path / f"{seed}.csv", seed, 300) for seed in range(4)], tmp_path / "out"
    first = sw.batch(files, out, model=MODEL, **QUICK)
    assert first.table[0]["log_likelihood"] == pytest.approx(sw.score(MODEL, sw.read(files[0])))
    again = sw.batch(files, out, model=MODEL, threads=2, **QUICK)
    assert (first.reused, again.reused, again.table) == (0, 4, first.table)

    files[0].touch()
    before = files[1].stat()
    files[1].write_text(files[1].read_text().replace("1,", "9,").replace("3\n", "8\n"))
    os.utime(files[1], ns=(before.st_atime_ns, before.st_mtime_ns))
    (out / first.table[2]["folder"] / "events.csv").unlink()
    third = sw.batch(files, out, model=MODEL, **QUICK)
    assert third.reused == 2
    assert [a == b for a, b in zip(third.table, first.table, strict=True)] == [True, False, True, True]
    assert sw.batch(files, out, model=MODEL.replace(noise_cov=0.03), **QUICK).reused == 0


def test_a_worker_that_dies_costs_one_file(tmp_path):
    files = [write(tmp_path / f"{seed}.csv", seed, 300) for seed in range(3)]
    others = set(psutil.Process().children())
    killer = threading.Thread(
        target=lambda: wait_for(lambda: set(psutil.Process().children()) - others).pop().kill()
    )
    killer.start()
    found = sw.batch(files, tmp_path / "out", model=MODEL, **QUICK)
    killer.join()
    (reason,) = found.failed.values()
    assert "died" in reason
    assert set(psutil.Process().children()) <= others


@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize(("stop", "status"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_a_stopped_batch_leaves_no_process_and_resumes(tmp_path, capsys, stop, status):
    files, out = [str(write(tmp_path / f"{seed}.csv", seed, 400)) for seed in range(4)], tmp_path / "out"
    command = ["batch", *files, "--modes", "2", "--out", str(out), "--workers", "1", "--no-report", "--json"]
    with subprocess.Popen(
        [sys.executable, "-m", "switchsde", *command],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_for(lambda: list(out.glob("[0-9]*/done.json")))
        process.send_signal(getattr(signal, stop))
        # The workers share this pipe, so it ends only when they have gone too.
        assert process.stderr.read() == b""
    assert process.returncode == status
    done = {path: path.stat().st_mtime_ns for path in out.glob("[0-9]*/done.json")}
    assert 0 < len(done) < 4
    assert main(command) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["reused"], printed["failed"]) == (len(done), {})
    assert done == {path: path.stat().st_mtime_ns for path in done}
    assert not list(out.rglob("*.part"))


def test_a_script_needs_no_main_guard(tmp_path):
    write(tmp_path / "a.csv", 0, 300)
    script = "import switchsde as sw\nprint(sw.batch(['a.csv'], 'out', modes=1, report=False))"
    (tmp_path / "script.py").write_text(script)
    printed = subprocess.check_output([sys.executable, "script.py"], cwd=tmp_path, text=True)
    assert printed == "<Batch: 1 done (0 from an earlier run), 0 failed>\n"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "mixture"}, "number of modes"),
        ({"modes": 2, "mode": 2}, "no option 'mode'"),
        ({"modes": 2, "columns": 1}, "read="),
        ({"modes": 2, "read": {"column": 1}}, "no option 'column'"),
        ({"modes": 2, "model": MODEL}, "no option 'modes'"),
        ({"modes": 2, "workers": 0}, "workers"),
        ({"modes": 2, "per_sample": "xlsx"}, "per_sample"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, options, words):
    with pytest.raises(sw.InputError, match=words):
        sw.batch(["a.csv"], tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_table_that_no_batch_wrote_is_kept(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(sw.InputError, match="already exists"):
        sw.batch(["a.csv"], tmp_path, modes=2)
    assert (tmp_path / "summary.csv").read_text() == "mine"
