"""`lowtide hil` as a user runs it: its files, its errors, and what it leaves behind."""

import csv
import json
import os
import signal
import subprocess
import sys

import psutil
import pytest

from lowtide_aggregator.errors import LowtideError
from lowtide_hil.rig import micropython
from tests.support.brokers import free_port, wait_until

LOWTIDE = os.path.join(os.path.dirname(sys.executable), "lowtide")


@pytest.fixture
def hil(tmp_path):
    def command(days=1, *more):
        hours = [
            f"2025-01-{6 + h // 24:02}T{h % 24:02}:00Z,{20 - h % 24 / 2}" for h in range(24 * days)
        ]
        (tmp_path / "base.csv").write_text("\n".join(["time,kw", *hours]))
        (tmp_path / "sessions.csv").write_text(
            "charger,arrival,departure,kwh,max_kw\n"
            "=bay/#1,2025-01-06T02:00Z,2025-01-06T20:00Z,10,7.2\n"
            "bay 2,2025-01-06T01:00Z,2025-01-06T09:00Z,5.5,3.6\n"
        )
        files = ["--base-load", tmp_path / "base.csv", "--sessions", tmp_path / "sessions.csv"]
        return [LOWTIDE, "hil", *files, "--out", tmp_path / "out", *more]

    return command


def test_hil_writes_its_files_and_says_where_the_report_is(hil, tmp_path):
    done = subprocess.run(hil(1, "--policy", "paper"), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "slot 96/96" in done.stderr and str(tmp_path / "out/report.html") in done.stdout
    rows = list(csv.DictReader((tmp_path / "out/sessions.csv").read_text().splitlines()))
    assert [float(row["delivered_kwh"]) for row in rows] == pytest.approx([10, 5.5], rel=0.01)
    assert json.loads((tmp_path / "out/summary.json").read_text())["engine"] == "rig"
    assert "hindsight" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    "flags, status, words",
    [
        (["--broker", "nonsense"], 2, "give HOST:PORT"),
        (["--broker", f"127.0.0.1:{free_port()}"], 1, "is unreachable"),
        (["--sessions", "missing.csv"], 2, "missing.csv"),
    ],
    ids=["bad address", "no broker", "no file"],
)
def test_bad_input_gives_one_message(hil, flags, status, words):
    done = subprocess.run(hil(1, *flags), capture_output=True, text=True)
    assert done.returncode == status
    assert words in done.stderr.splitlines()[-1] and "Traceback" not in done.stderr


def test_missing_micropython_names_the_cure(monkeypatch):
    monkeypatch.setattr(micropython, "find_spec", lambda name: None)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(LowtideError, match="put a `micropython`"):
        micropython.command()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_child_outlives_the_command(hil, number):
    with subprocess.Popen(hil(25), stderr=subprocess.PIPE, text=True) as process:
        while "slot" not in process.stderr.readline():
            assert process.poll() is None
        children = psutil.Process(process.pid).children(recursive=True)
        assert len(children) == 3
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()

    def gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(gone, children)))
