"""All data is synthetic."""

import datetime
import decimal
import pickle
import sqlite3
import time
from pathlib import Path

import pandas as pd
import pytest

import fleetkey

pytestmark = pytest.mark.filterwarnings("error::fleetkey.FleetWarning")

ROWS = pd.DataFrame(
    {
        "meter": [n // 4 for n in range(48)],
        "tariff": ["flat"] * 40 + ["night"] * 8,
        "kwh": [n * 0.5 for n in range(48)],
    }
)


def ask(sql, frame=ROWS, **options):
    options = {"device_column": "meter", "min_group": 2, "progress": False, **options}
    return fleetkey.simulate(frame, sql, **options)


def test_a_result_is_sqlites_table():
    sql = "SELECT tariff, COUNT(*) AS n, AVG(kwh) FROM readings GROUP BY 1"
    result, whole = ask(sql), sqlite3.connect(":memory:")
    ROWS.to_sql("readings", whole)
    pd.testing.assert_frame_equal(result.to_pandas(), pd.read_sql(sql, whole))
    assert (result.status, result.coverage.devices, result.warnings) == ("done", 12, [])
    assert result.to_pandas().attrs["coverage"]["answers"] == 12
    assert repr(result).endswith(result.summary)


def test_steps_on_each_device_need_their_keyword_and_can_join_frames():
    homes = pd.DataFrame({"people": [2] * 12}, index=pd.Index(range(12), name="meter"))
    sql = "SELECT MAX(total / people) FROM (SELECT SUM(kwh) AS total FROM readings), homes"
    frames = {"readings": ROWS, "homes": homes}
    with pytest.raises(fleetkey.Error, match="add per_device=True"):
        ask(sql, frames)
    assert ask(sql, frames, per_device=True).rows == [[45.5]]


def test_what_is_withheld_or_left_out_is_never_silent():
    with pytest.warns(fleetkey.IncompleteWarning, match="1 group withheld.*8 rows") as caught:
        result = ask("SELECT tariff, COUNT(*) FROM readings GROUP BY 1", min_group=3)
    assert (result.coverage.withheld, caught[0].filename) == (1, __file__)

    heavy = pd.concat([ROWS, pd.DataFrame({"meter": 99, "kwh": [n + 0.25 for n in range(600)]})])
    median = "SELECT MEDIAN(kwh) FROM readings"
    with pytest.warns(fleetkey.IncompleteWarning, match="biased.*answer_size=8268"):
        result = ask(median, heavy, answer_size=4096)
    assert (result.status, result.coverage.left_out["too_large"]) == ("incomplete", 1)
    said = []
    assert ask(median, heavy, progress=said.append).rows == [[heavy.kwh.median()]]
    assert any("asked again" in words for words in said) and "13 of 13 devices seen" in said


def test_no_table_is_an_error_that_holds_the_result():
    with pytest.raises(fleetkey.NoResult, match="too few") as caught:
        ask("SELECT COUNT(*) FROM readings", min_group=13)
    assert pickle.loads(pickle.dumps(caught.value)).result.status == "too_few"
    with pytest.raises(fleetkey.NoResult, match="lacks a column"):
        ask("SELECT SUM(kwhh) FROM readings")


@pytest.mark.parametrize(
    ("values", "stored"),
    [
        (pd.to_datetime(["2026-01-02", None]), "2026-01-02"),
        (pd.to_datetime(["2026-01-02 03:30", None]), "2026-01-02 03:30:00"),
        (pd.to_datetime(["2026-01-02 00:30+01:00", None]), "2026-01-01 23:30:00"),
        (pd.Categorical(pd.to_datetime(["2026-01-02", None])), "2026-01-02"),
        (pd.array([2**62 + 1, None], dtype="Int64"), 2**62 + 1),
        (pd.Categorical([2**62 + 1, None]), 2**62 + 1),
        (pd.array([True, None], dtype="boolean"), 1),
        (pd.Categorical(["007", None]), "007"),
        ([decimal.Decimal("1.5"), None], 1.5),
        ([datetime.timedelta(minutes=1), None], 60.0),
        ([2.0, float("nan")], 2.0),
    ],
)
def test_values_keep_their_meaning(values, stored):
    sql = "SELECT x FROM readings GROUP BY 1"
    result = ask(sql, pd.DataFrame({"x": values}), device_column=None, min_group=1)
    assert result.rows == [[None], [stored]] and type(result.rows[1][0]) is type(stored)
    assert result.to_pandas().x[1] == stored


@pytest.mark.parametrize(
    ("frame", "options", "words"),
    [
        (ROWS, {"device_column": "home"}, "give device_column one of: meter, tariff, kwh"),
        (ROWS, {"table": "other"}, "the query reads readings"),
        (ROWS, {"min_group": -1}, "out of range"),
        (ROWS, {"min_group": 0}, "at least 1"),
        (ROWS, {"answer_size": 1}, "answer_size is from 256"),
        (ROWS, {"online": float("nan")}, "above 0"),
        (ROWS, {"mode": "wrapped", "confirm": True}, "only the first"),
        (ROWS[:0], {}, "no rows"),
        (ROWS.assign(meter=None), {}, "belongs to no device"),
        (ROWS.assign(x=[1, "a"] * 24), {}, "both numbers and text"),
        (ROWS.assign(x=[[1]] * 48), {}, "holds a list"),
        (ROWS.assign(x=2**64), {}, "64 bits"),
        (ROWS.assign(KWH=1), {}, "repeated"),
    ],
)
def test_bad_input_is_refused_with_its_cause(frame, options, words):
    with pytest.raises(fleetkey.Error, match=words):
        ask("SELECT COUNT(*) FROM readings", frame, **options)


def test_a_simulation_that_is_abandoned_stops():
    def give_up(_):
        raise KeyboardInterrupt

    def threads():
        return len(list(Path("/proc/self/task").iterdir()))

    ask("SELECT COUNT(*) FROM readings")
    before = threads()
    with pytest.raises(KeyboardInterrupt):
        many = pd.DataFrame({"meter": range(500_000)})
        ask("SELECT COUNT(*) FROM readings", many, progress=give_up)
    assert any(time.sleep(0.1) or threads() <= before for _ in range(600))


@pytest.mark.parametrize("groups", [["night", "flat"], [("night", "flat")], "flat,night"])
def test_a_noisy_result_has_margins(groups):
    sql = "SELECT tariff, DEVICES() AS n, AVG(clamp(kwh, 0, 30)) AS kwh FROM readings GROUP BY 1"
    result = ask(sql, epsilon=30_000, groups=groups, max_rows=4)
    frame = result.to_pandas()
    assert list(frame.columns) == ["tariff", "n", "n margin", "kwh", "kwh margin"]
    assert (list(frame.n), result.epsilon, result.coverage.devices) == ([10, 2], 30_000, None)
    assert list(frame.kwh) == pytest.approx([9.75, 21.75], abs=0.02)
    assert result.margins[0][0] is None and 0 < result.margins[0][2] < 0.001
    assert list(result.to_pandas(margins=False).columns) == result.columns


def test_each_term_of_a_noisy_query_has_its_list():
    sql = "SELECT tariff, meter, COUNT(*) FROM readings GROUP BY 1, 2"
    result = ask(sql, epsilon=100.1 + 0.2, groups=[ROWS.tariff.unique(), range(9, 11)])
    assert result.rows == [["flat", 9, 1], ["flat", 10, 0], ["night", 9, 0], ["night", 10, 1]]
    for options, words in [
        ({"epsilon": 1}, "give groups once for each"),
        ({"groups": ["flat"]}, "go with epsilon"),
        ({"epsilon": 1, "groups": [["flat"], 3]}, "one for each"),
        ({"epsilon": -1}, "epsilon: give a number"),
        ({"epsilon": 1, "max_rows": -1}, "out of range"),
    ]:
        with pytest.raises(fleetkey.Error, match=words):
            ask(sql, **options)
