import datetime as dt
import io
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH
from openpyxl.worksheet.formula import ArrayFormula

import qframe as qf
from qframe.tables import workbook, workbook_parts

HEADER = ["id", "payoff", "strike", "maturity", "spot", "vol", "rate", "dividend"]
ROW = ["a", "call", 100, 1, 100, 0.2, 0.05]
# Black and Scholes's formula for that row, with its rate and without.
WITH_RATE, WITHOUT_RATE = 10.450583572185565, 7.965567455405804
UNCALCULATED = 'calcId="124519" fullCalcOnLoad="1"'


def saved(rows, *, merged=(), result=None, calculation=UNCALCULATED, epoch=None, formats=()):
    """A workbook in which every formula has the saved `result`."""
    book, plain, patched = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    for cell, form in dict(formats).items():
        book.active[cell].number_format = form
    for area in merged:
        book.active.merge_cells(area)
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(patched, "w") as target:
        for name in source.namelist():
            text = source.read(name).decode().replace(UNCALCULATED, calculation)
            if result is not None:
                text = text.replace("<v></v>", "<v />").replace("<v />", f"<v>{result}</v>")
            target.writestr(name, text)
    return io.BytesIO(patched.getvalue())


def test_a_merged_cell_counts_in_each_of_its_rows_and_in_no_other(monkeypatch):
    monkeypatch.setattr(workbook, "CHUNK_ROWS", 2)
    monkeypatch.setattr(workbook_parts, "_BLOCK_BYTES", 7)
    rows = [["Equity desk"], HEADER, ROW, ROW[:6], [], ROW[:6], ROW[:6]]
    found = qf.price_book(saved(rows, merged=["A1:H1", "G3:G6", "B3:B4"]))
    assert found["price"] == pytest.approx([WITH_RATE] * 3 + [WITHOUT_RATE])


def test_a_cell_merged_across_fills_the_named_columns_but_a_comment_does_not():
    rows = [["x", "y", None, "z"], ["# as of Monday"], [1, 2], [3, 4, None, 5]]
    table = qf.read_table(saved(rows, merged=["B1:C1", "A2:D2", "B3:D3", "B4:C4"]))
    assert [table.numbers(name).tolist() for name in table.columns] == [[1, 3], [2, 4], [2, 5]]


@pytest.mark.parametrize("grouped", [False, True])
def test_a_header_may_be_merged_over_two_rows(grouped):
    rows, merged = [HEADER, [], ROW], [f"{letter}1:{letter}2" for letter in "ABCDEFG"]
    if grouped:
        rows[:2] = ["id", "Trade", *[None] * 4, "rate"], [None, *HEADER[1:6]]
        merged = ["A1:A2", "B1:F1", "G1:G2"]
    assert qf.price_book(saved(rows, merged=merged))["price"] == pytest.approx([WITH_RATE])


@pytest.mark.parametrize(
    ("result", "calculation"),
    [(None, 'calcId="191029"'), (0, UNCALCULATED), (0, 'calcId="124519" calcOnSave="0"')],
)
def test_only_rows_that_use_an_uncalculated_formula_are_invalid(result, calculation):
    rows = [[*HEADER, "pnl"], [*ROW[:6], "=5%"], ["b", '=LOWER("C")', *ROW[2:]], [*ROW, 0, "=1"]]
    found = qf.price_book(saved(rows, result=result, calculation=calculation))
    assert list(found["status"]) == ["invalid", "invalid", "ok"]
    assert all("no saved result" in message for message in found["message"][:2])
    assert found["pnl"][2] == "=1"


@pytest.mark.parametrize("calculation", ['calcId="191029"', 'iterateCount="100" refMode="A1"'])
def test_a_zero_that_excel_or_libreoffice_calculated_is_a_result(calculation):
    book = saved([HEADER, [*ROW[:6], "=1-1"]], result=0, calculation=calculation)
    assert qf.price_book(book)["price"] == pytest.approx([WITHOUT_RATE])


def test_an_uncalculated_array_formula_spoils_its_whole_area():
    rows = [HEADER, [*ROW[:6], ArrayFormula("G2:G4", "=F2:F4/4")], [*ROW[:6], 0], ROW[:6], ROW]
    assert list(qf.price_book(saved(rows, result=0))["status"]) == ["invalid"] * 3 + ["ok"]


def test_an_uncalculated_header_stops_the_run():
    with pytest.raises(qf.InputError, match=r"header holds .* no saved result"):
        qf.price_book(saved([[*HEADER[:6], "=Z1"], ROW], result=0))


def test_a_workbook_may_count_its_dates_from_1904():
    day = dt.date(2028, 3, 14)
    cells = [day, (day - dt.date(1904, 1, 1)).days]
    rows = [HEADER, *([*ROW[:3], cell, *ROW[4:]] for cell in cells)]
    found = qf.price_book(saved(rows, epoch=MAC_EPOCH), date="2027-03-15")
    assert found["price"] == pytest.approx([WITH_RATE] * 2)
    assert qf.read_table(saved(rows, epoch=MAC_EPOCH)).dates("maturity").tolist() == [day] * 2


def test_the_desk_s_workbooks(shared):
    assert qf.price_book(shared / "desks/merged.xlsx")["price"] == pytest.approx([WITH_RATE] * 2)
    found = qf.price_book(shared / "desks/formulas.xlsx")
    assert list(found["status"]) == ["invalid", "invalid", "ok"]
    assert all("no saved result" in message for message in found["message"][:2])


@pytest.mark.parametrize("strike", [1, "=1"])
def test_a_cell_that_shows_a_percent_sign_is_read_as_it_shows(strike):
    header = ["payoff", "strike", "maturity", "spot", "Vol (%)", "Rate (%)", "margin"]
    rows = [header, ["call", strike, 1, 100, 0.2, 5, 0.15]]
    formats = {"B2": "0%", "D2": "0_%", "E2": "0.0%;[Red]-0.0%", "F2": '0.0"%"', "G2": "0%"}
    found = qf.price_book(saved(rows, formats=formats, result=1, calculation='calcId="1"'))
    assert found["price"] == pytest.approx([WITH_RATE])
    assert (found["message"][0], found["margin"][0]) == ("", 0.15)


def test_a_result_that_may_be_out_of_date_is_read_with_one_warning():
    with pytest.warns(qf.QFrameWarning, match="out of date") as caught:
        found = qf.price_book(saved([HEADER, *[[*ROW[:6], "=0.05"]] * 2], result=0.05))
    assert (len(caught), found["price"]) == (1, pytest.approx([WITH_RATE] * 2))
