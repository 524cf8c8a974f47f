import csv
import datetime as dt
import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qframe as qf
from qframe.tables import delimited, workbook

ROWS = [
    ["id", "payoff", "strike", "maturity", "spot", "vol", "rate", "desk"],
    ["a", "call", 1250.5, 0.5, 1234.0, 0.2, -0.005, "Zürich"],
    ["b", "digital_put", 95.0, 2.0, 100.0, 0.35, 0.03, "Malmö"],
]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
COLUMNS = {name: list(cells) for name, *cells in zip(*ROWS, strict=True)}
RECORDS = [dict(zip(ROWS[0], row, strict=True)) for row in ROWS[1:]]
PRICES = [
    qf.price(qf.European(qf.Call(1250.5), 0.5), qf.BlackScholes(1234, 0.2, -0.005)).value,
    qf.price(qf.European(qf.DigitalPut(95), 2), qf.BlackScholes(100, 0.35, 0.03)).value,
]


def sheets(**rows_by_title):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in rows_by_title.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


FORMS = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "a delimiter hint": "sep=;\n" + GERMAN,
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1250,5", "1.250,5").replace("1234,0", "1.234"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"').replace("1234.0", '"1,234"'),
    "thousands spaces": GERMAN.replace("1250", "1\u202f250").replace("1234", "1'234"),
    "percentages": CLEAN.replace("0.2,", "20%,").replace("-0.005", "-0.5 %"),
    "a unicode minus": CLEAN.replace("-", "−"),
    "accountants' signs": CLEAN.replace("-0.005", "(0.005)").replace("95.0", "$95.00"),
    "padding": CLEAN.replace(",", " , "),
    "capitals": CLEAN.replace("strike", " STRIKE").replace("digital_put", "Digital-Put"),
    "synonyms": CLEAN.replace("vol", "Volatility").replace("payoff", "Type").replace("call", "C"),
    "title rows": "Options, by desk\nAs of,2027-04-03\n\n" + CLEAN,
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,,,,,,,\n\n"),
    "json records": json.dumps(RECORDS),
    "json under a key": json.dumps({"as_of": "today", "trades": RECORDS}),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json columns": json.dumps(COLUMNS),
    "json from pandas": pd.DataFrame(COLUMNS).to_json(),
    "a workbook": sheets(notes=[["Read me"]], book=[["Options"], [], *([None, *r] for r in ROWS)]),
}


def opened(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def assert_as_clean(found):
    assert found["price"] == pytest.approx(PRICES, rel=1e-13)
    assert list(found["id"]) == ["a", "b"]
    assert list(found["desk"]) == ["Zürich", "Malmö"]
    assert list(found["message"]) == ["", ""]


@pytest.mark.parametrize("form", FORMS)
def test_a_book_saved_another_way_has_the_same_prices(form, tmp_path):
    (path := tmp_path / "book").write_bytes(opened(FORMS[form]).read())
    assert_as_clean(qf.price_book(path))


@pytest.mark.parametrize(
    "book",
    [
        COLUMNS,
        RECORDS,
        {name: np.array(cells) for name, cells in COLUMNS.items()},
        pd.DataFrame(COLUMNS).set_index("id").assign(dividend=np.nan, model=None),
        pd.DataFrame(COLUMNS).assign(dividend=np.nan).convert_dtypes(),
        pl.DataFrame(COLUMNS | {"dividend": [None, 0.0], "model": [None, "bs"]}),
        io.StringIO(CLEAN),
    ],
    ids=["lists", "records", "arrays", "pandas", "nullable pandas", "polars", "an open file"],
)
def test_a_book_in_memory_has_the_same_prices(book):
    assert_as_clean(qf.price_book(book))


def test_a_code_page_is_assumed_aloud_or_can_be_named():
    with pytest.warns(qf.QFrameWarning, match="--encoding"):
        assert_as_clean(qf.price_book(opened(CLEAN.encode("cp1252"))))
    table = qf.read_table(opened("город,x\nТверь,1\n".encode("cp1251")), encoding="cp1251")
    assert table.text("город") == ["Тверь"]


@pytest.mark.parametrize(
    ("cell", "neighbour", "value"),
    [
        ("1,234", "0.5", 1234),
        ("1,234", "0,5", 1.234),
        ("1.234", "0,5", 1234),
        ("1.234", "0.5", 1.234),
    ],
)
def test_an_ambiguous_number_is_decided_by_another_however_far_away(cell, neighbour, value):
    text = f"x;y\n{cell};1\n" + "1;1\n" * 1000 + f"1;{neighbour}\n"
    assert qf.read_table(opened(text)).numbers("x")[0] == value


@pytest.mark.parametrize("text", ["x;y\n1,234;2\n", "x;y\n1.234;2\n", "x;y\n1.234;0,5\n1;0.5\n"])
def test_a_number_that_nothing_settles_is_refused_until_the_mark_is_given(text):
    with pytest.raises(qf.InputError, match=r"line 2: x: .*--decimal"):
        qf.read_table(opened(text)).numbers("x")
    values = {qf.read_table(opened(text), decimal=mark).numbers("x")[0] for mark in ".,"}
    assert values == {1234, 1.234}


def test_a_vector_keeps_its_points_in_a_file_with_decimal_commas():
    header = "product;payoff;strike;maturity;spot;vol;correlation\n"
    found = qf.price_book(opened(header + "spread;call;0,5;1;2.125|1.375;0.2|0.3;0,4\n"))
    model = qf.BlackScholes([2.125, 1.375], [0.2, 0.3], correlation=0.4)
    assert found["price"][0] == pytest.approx(qf.price(qf.Spread(qf.Call(0.5), 1), model).value)


@pytest.mark.parametrize(
    ("cell", "neighbour", "date"),
    [
        ("03/04/2027", "13/04/2027", "2027-04-03"),
        ("03/04/2027", "04/13/2027", "2027-03-04"),
        *(
            (cell, "", "2027-04-03")
            for cell in ["20270403", "2027/4/3", "3.4.2027", "3-Apr-27", "April 3rd, 2027", "46480"]
        ),
        ("2027-04-03T16:00:00-05:00", "", "2027-04-03"),
    ],
)
def test_a_date_is_read_in_its_usual_forms(cell, neighbour, date):
    table = qf.read_table(opened(f"date;x\n{cell};1\n{neighbour};2\n"))
    assert str(table.dates("date")[0]) == date


def test_a_date_that_nothing_settles_is_refused_until_the_order_is_given():
    text = "date,x\n03/04/2027,1\n"
    with pytest.raises(qf.InputError, match=r"line 2: date: .*--day-first"):
        qf.read_table(opened(text)).dates("date")
    assert str(qf.read_table(opened(text), day_first=False).dates("date")[0]) == "2027-03-04"


def test_a_history_comes_oldest_first_with_its_gaps_and_lines():
    text = "Closes\nDate,7203,BRK-B\n2027-04-06,3,#N/A\n2027-04-05,2,\n2027-04-02,1,9\n"
    history = qf.read_table(opened(text)).by_date("day", "date")
    assert history.numbers("7203").tolist() == [1, 2, 3]
    np.testing.assert_array_equal(history.numbers("brk_b"), [9, np.nan, np.nan])
    assert history.where(0) == "table, line 5"
    with pytest.raises(qf.InputError, match="line 4: the date 2027-04-06 is repeated"):
        qf.read_table(opened(text.replace("04-05", "04-06"))).by_date("date")


def test_a_frame_indexed_by_dates_is_a_history():
    frame = pd.DataFrame({"close": [2, 1]}, pd.to_datetime(["2027-04-06", "2027-04-05"]))
    assert qf.read_table(frame).by_date("date").numbers("close").tolist() == [1, 2]


def test_real_market_files_read_as_pandas_reads_them(shared):
    for name, column in ("us_stocks.csv", "GOOG"), ("spx_options.csv", "Call Bid"):
        path = shared / "market" / name
        expected = pd.read_csv(path)[column]
        np.testing.assert_allclose(qf.read_table(path).numbers(column.lower()), expected, 1e-14)


def test_a_formula_without_a_saved_result_is_not_taken_for_an_empty_cell():
    rows = [ROWS[0], [*ROWS[1][:6], "=0.01*3"]]
    assert "no saved result" in qf.price_book(opened(sheets(book=rows)))["message"][0]


@pytest.mark.filterwarnings("ignore:.*may be out of date")
def test_a_formula_gives_its_saved_result():
    source, patched = zipfile.ZipFile(opened(sheets(a=[["x", "y"], [1, "=A2*3"]]))), io.BytesIO()
    with zipfile.ZipFile(patched, "w") as target:
        for name in source.namelist():
            part = source.read(name).replace(b"<v></v>", b"<v />")
            target.writestr(name, part.replace(b"</f><v />", b"</f><v>3</v>"))
    assert qf.read_table(opened(patched.getvalue())).numbers("y").tolist() == [3]


def test_other_sheets_are_mentioned_and_can_be_chosen():
    content = sheets(one=[["x", "y"], [1, 2]], two=[["x", "y"], [3, dt.datetime(2027, 4, 3)]])
    with pytest.warns(qf.QFrameWarning, match="not 'two'"):
        assert qf.read_table(opened(content)).numbers("x").tolist() == [1]
    assert str(qf.read_table(opened(content), sheet="Two").dates("y")[0]) == "2027-04-03"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b" \n,,\n", "is empty"),
        (bytes(range(256)), "is a binary file"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old .xls"),
        (b"PK\x03\x04" + bytes(99), "is damaged"),
        ("x,y,X\n1,2,3\n", "repeats a column"),
        ('[{"x": 1, "x": 2}]', "'x' twice"),
        ('[{"x": 1', "not valid JSON"),
        ("[" * 100_000, "limit of 32 levels"),
        ('x,y\n1,"2\n3,4\n', "line 2: a quote is opened"),
        ('x,y\n1,"2\n3,"4"\n5,6\n', "line 2: a quote is opened"),
        ("x,y\n1,2\n3,0,5\n", "line 3: the row has a cell outside"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_file_that_is_no_table_gets_a_plain_message(content, cause):
    with pytest.raises(qf.InputError, match=cause):
        qf.read_table(opened(content))


@pytest.mark.parametrize("template", ["x,y\n1,{}\n", '[{{"x": "{}"}}]'])
def test_a_cell_over_the_limit_is_refused(template):
    with pytest.raises(qf.InputError, match="limit of 33,554,432 characters"):
        qf.read_table(opened(template.format("9" * (2**25 + 1))))


def test_a_matrix_of_500_assets_fits_in_a_cell():
    matrix = "|".join([repr(1 / 3)] * 500**2)
    assert qf.read_table(opened(f'id,correlation\na,"{matrix}"\n')).text("correlation") == [matrix]


def test_a_workbook_that_unpacks_over_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 1000)
    with pytest.raises(qf.InputError, match=r"unpacks to .* over the limit"):
        qf.read_table(opened(sheets(book=ROWS)))


TEXTS = st.text(st.sampled_from("ab é語,;\t\n\"'|1."), max_size=8).map(str.strip)


@given(
    rows=st.lists(st.tuples(TEXTS, st.floats(allow_nan=False, allow_infinity=False)), max_size=12),
    delimiter=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    block=st.integers(1, 60),
)
def test_what_the_csv_module_writes_is_read_back(rows, delimiter, encoding, ending, block):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, lineterminator=ending)
    writer.writerows([("note", "figure", "last"), *((*row, 0.5) for row in rows)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "BLOCK_CHARACTERS", block)
        table = qf.read_table(opened(file.getvalue().encode(encoding)))
    assert list(zip(table.text("note"), table.numbers("figure"), strict=True)) == rows


@given(
    cents=st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=8),
    marks=st.sampled_from([",.", ".,", " ,", "'.", "\xa0,"]),
)
def test_grouped_numbers_keep_their_values_in_every_locale(cents, marks):
    cells = [f"{count / 100:,.2f}".translate(str.maketrans(",.", marks)) for count in cents]
    table = qf.read_table(opened("x;y\n" + "".join(f"{cell};1\n" for cell in cells)))
    assert table.numbers("x").tolist() == [count / 100 for count in cents]


@given(place=st.integers(0, len(CLEAN)), noise=st.binary(max_size=6), cut=st.integers(0, 20))
@pytest.mark.filterwarnings("ignore::qframe.QFrameWarning")
def test_a_damaged_book_is_priced_or_refused_and_never_crashes(place, noise, cut):
    content = CLEAN.encode()
    try:
        found = qf.price_book(opened(content[:place] + noise + content[place + cut :]))
    except qf.InputError:
        return
    assert np.isfinite(found["price"][found["status"] == "ok"]).all()
    assert all(found["message"][found["status"] != "ok"])
