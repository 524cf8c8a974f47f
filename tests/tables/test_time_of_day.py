import datetime as dt
import io
import math
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from click.testing import CliRunner

import qframe as qf
from qframe.cli import main

CALL = {"payoff": "call", "strike": 100, "spot": 100, "vol": 0.2}
NOW, CLOSE = "2027-03-15 13:00", dt.datetime(2027, 3, 15, 17)
NEW_YORK = ZoneInfo("America/New_York")


def after(hours):
    """Black's formula at the money."""
    return pytest.approx(100 * math.erf(0.2 * math.sqrt(hours / 8760 / 8)), rel=1e-9)


def priced(maturity, date=NOW):
    found = qf.price_book(CALL | {"maturity": [maturity]}, date=date)
    return found["price"][0], found["message"][0]


@pytest.mark.parametrize(
    ("cell", "hours"),
    [
        ("2027-03-15T17:00:00.000", 4),
        ("15.03.2027 17:30", 4.5),
        ("Mon, Mar 15, 2027, 5:00 PM", 4),
        ("3/16/2027 12:30 am", 11.5),
        ("15 Mar 2027 5pm", 4),
        ("20270315T1700", 4),
        ("2027-03-15 24:00", 11),
        (46461 + 17 / 24, 4),
        ("46461,75", 5),
        (1805130000000, 4),
        (CLOSE, 4),
        (np.datetime64(CLOSE, "ns"), 4),
        ("4H", 4),
        ("1.5 hours", 1.5),
        ("1D4H", 28),
        ("4h30m", 4.5),
        ("90min", 1.5),
        ("2027-03-17", 48),
        (dt.datetime(2027, 3, 17), 48),
        (46463, 48),
    ],
    ids=str,
)
def test_a_time_of_day_counts_and_a_plain_date_is_whole_days_away(cell, hours):
    assert priced(cell) == (after(hours), "")


@pytest.mark.parametrize(
    ("cell", "date", "hours"),
    [
        ("2027-03-15 17:00 -04:00", "2027-03-15T13:00Z", 8),
        ("2027-03-16 00:00+0530", "2027-03-15 13:00 UTC", 5.5),
        ("2027-03-15 17:00 Europe/Paris", pd.Timestamp(NOW, tz="UTC"), 3),
        (CLOSE.replace(tzinfo=NEW_YORK), dt.datetime(2027, 3, 13, 17, tzinfo=NEW_YORK), 47),
        (CLOSE, "2027-03-15 00:00", 17),
        (CLOSE, np.datetime64("2027-03-15T13:00"), 4),
    ],
    ids=str,
)
def test_zones_and_changes_of_the_clocks_are_converted(cell, date, hours):
    assert priced(cell, date) == (after(hours), "")


@pytest.mark.parametrize(
    ("cell", "date", "cause"),
    [
        ("2027-03-15 17:00Z", NOW, "only one has a time zone"),
        (CLOSE, f"{NOW}Z", "only one has a time zone"),
        ("2027-03-15 17:00 CST", f"{NOW}Z", "'CST' is unclear"),
        ("2027-11-07 01:30 America/New_York", f"{NOW}Z", "skip or repeat"),
        ("2027-03-15 12:59", NOW, "before the valuation date, 2027-03-15 13:00"),
        ("2027-03-15 25:00", NOW, "not a time of day"),
        (CLOSE, "2027-03-15", "has no time of day"),
    ],
    ids=str,
)
def test_a_time_that_cannot_be_counted_makes_its_row_invalid(cell, date, cause):
    price, message = priced(cell, date)
    assert math.isnan(price)
    assert cause in message


@pytest.mark.parametrize(
    ("cell", "date"), [("2027-03-17 17:00", "2027-03-15"), ("2027-03-17 00:00:00", NOW)]
)
def test_a_written_time_that_is_not_counted_gets_a_warning(cell, date):
    price, message = priced(cell, date)
    assert price == after(48)
    assert message.startswith("maturity: 2027-03-17")


def test_frames_and_parquet_keep_the_zone():
    row = CALL | {"maturity": CLOSE.replace(tzinfo=NEW_YORK)}
    frame = pd.DataFrame([row])
    for book in frame, pl.from_pandas(frame), io.BytesIO(frame.to_parquet()):
        assert qf.price_book(book, date=f"{NOW}Z")["price"][0] == after(8)


def test_the_command_counts_from_a_time_to_a_workbook_s_cell(tmp_path):
    book = openpyxl.Workbook()
    for row in [*CALL, "maturity"], [*CALL.values(), CLOSE]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    output = CliRunner().invoke(main, ["price", str(tmp_path / "book.xlsx"), "--date", NOW]).stdout
    assert qf.read_table(io.StringIO(output)).numbers("price")[0] == after(4)


def test_fixings_and_pillars_take_times_too():
    asian = CALL | {"product": "asian", "maturity": "4H"}
    dated = {"fixings": "2027-03-15 15:00|2027-03-15 17:00", "vol": "2027-03-15 17:00:0.2|1D:0.3"}
    expected = qf.price_book(asian | {"fixings": [[2 / 8760, 4 / 8760]]})["price"]
    assert qf.price_book(asian | dated, date=NOW)["price"] == pytest.approx(expected, rel=1e-5)


def test_the_desk_s_intraday_book(shared):
    found = qf.price_book(shared / "desks" / "intraday.csv", date=NOW)
    assert found["price"] == pytest.approx([0.00094276] * 2, abs=5e-9)
