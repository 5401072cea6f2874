"""A real fleet in separate processes. `FLEETKEY` names the command. All data is synthetic."""

import os
import signal
import subprocess
import threading
import warnings

import pytest

import fleetkey

COMMAND = os.environ.get("FLEETKEY", "")
pytestmark = pytest.mark.skipif(not COMMAND, reason="needs the command: set FLEETKEY")


class Fleet:
    def __init__(self, folder):
        self.folder, self.url = folder, ""

    def run(self, line, text=None):
        relay = ["--relay", self.url] if self.url else []
        words = [COMMAND, *line.split(), *relay]
        done = subprocess.run(words, cwd=self.folder, input=text, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def visit(self, _words=""):
        for home in ("d1", "d2", "d3"):
            self.run(f"device sync --home {home}")

    def querier(self):
        return fleetkey.Querier(self.folder / "grid", self.url)


@pytest.fixture
def fleet(tmp_path):
    fleet = Fleet(tmp_path)
    fleet.run("authority init --home ca --preshared")
    fleet.run("authority add-class a --home ca --out a.class")
    fleet.run("authority add-querier grid --home ca --out grid --allow readings --min-group 2")
    serve = [COMMAND, *"relay --fleet ca/fleet.pem --listen 127.0.0.1:0".split()]
    with subprocess.Popen(serve, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as relay:
        try:
            fleet.url = relay.stdout.readline().strip()
            fleet.run("authority publish --home ca")
            for n in (1, 2, 3):
                fleet.run(f"device init --class a.class --home d{n}")
            for n in (1, 2):
                fleet.run(f"device import - --table readings --home d{n}", f"day,kwh\n1,{n}\n")
            yield fleet
        finally:
            relay.kill()


def test_a_query_shows_progress_and_says_who_is_missing(fleet):
    said = []
    with pytest.warns(fleetkey.IncompleteWarning, match="the table readings is missing"):
        result = fleet.querier().query(
            "SELECT SUM(kwh) FROM readings",
            size=3,
            deadline="1h",
            progress=lambda words: (said.append(words), fleet.visit()),
        )
    assert (result.rows, result.status, result.coverage.answers) == ([[3]], "incomplete", 3)
    assert said[0].startswith("collecting answers, 0 of 3")
    schema = fleet.querier().schema(size=3, progress=fleet.visit).to_pandas()
    assert schema.set_index("column_name").devices.to_dict() == {"*": 2, "day": 2, "kwh": 2}


def test_an_interrupted_wait_finds_its_query_again(fleet):
    def interrupt_soon(_words):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()

    # A process that a shell started in the background would ignore it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sql = "SELECT MAX(kwh) FROM readings"
    with pytest.raises(KeyboardInterrupt):
        fleet.querier().query(sql, size=2, progress=interrupt_soon)
    fleet.visit()
    assert fleet.querier().query(sql, size=2, progress=False).rows == [[2]]
    assert fleet.run("query list --home grid").count(sql) == 1


@pytest.mark.parametrize(
    ("sql", "options", "words"),
    [
        ("SELECT COUNT(*) FROM health", {}, "no grant to read health"),
        ("SELECT COUNT(*) FROM readings", {"size": 1}, "give size=2 or more"),
        ("SELECT COUNT(*) FROM readings", {"deadline": "soon"}, "deadline is a span of time"),
        ("SELECT COUNT(*) FROM readings", {"deadline": 0}, "at least a second"),
    ],
)
def test_a_refusal_comes_at_once(fleet, sql, options, words):
    with pytest.raises(fleetkey.Error, match=words):
        fleet.querier().query(sql, **options)


def test_a_noisy_query_spends_the_budget(fleet):
    querier, sql = fleet.querier(), "SELECT DEVICES() FROM readings"
    options = {"epsilon": 4, "size": 3, "answer_time": 0.1, "progress": fleet.visit}
    with warnings.catch_warnings():
        # So few devices may be lost in the noise.
        warnings.simplefilter("ignore", fleetkey.FleetWarning)
        result = querier.query(sql, **options)
    assert (result.status, result.margins, querier.budget_left()) == ("done", [[0]], 2)
    with pytest.raises(fleetkey.Error, match="give since="):
        querier.query(sql, **options)
