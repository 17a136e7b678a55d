"""Vendors' layouts, and the advice that refusals give."""

import datetime
import re
import shlex
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcredit as jc
from jaxcredit.io import read_counts, read_curves, read_discount_curves, read_panel, split_file

DAYS = pd.bdate_range("2022-03-14", periods=14)
NAMES = ["Öresund Bank", "Zenith"]
TENORS = {"1Y": 1.0, "5Y": 5.0, "10Y": 10.0}
QUOTES = np.random.default_rng(0).integers(2000, 40000, (2, len(DAYS), 3)) / 100 + 0.005  # by firm, day and tenor


# Each layout gives the rows of a file that holds those quotes.


def long():
    rows = [["Date", "Issuer", "Tier", "Tenor", "Mid"]]
    for day, date in enumerate(DAYS):
        for firm, name in enumerate(NAMES):
            rows += [[date, name, "SNR", tenor, quote] for tenor, quote in zip(TENORS, QUOTES[firm, day], strict=True)]
    return rows


def numeric_key():
    rows = [["Code", "Date", *TENORS]]
    for firm in range(len(NAMES)):
        rows += [[1007 + firm, *row] for row in rows_of(firm)]
    return rows


def three_header_rows():
    header = [["Name", *np.repeat(NAMES, 3)], ["Tenor", *TENORS, *TENORS], ["Code", *(f"X{i}Q" for i in range(6))]]
    return header + rows_of(0, 1)


def merged_cells():
    header = [["", NAMES[0], "", "", NAMES[1], "", ""], ["Date", *TENORS, *TENORS]]
    return header + rows_of(0, 1)


def stacked():
    rows = []
    for firm, name in enumerate(NAMES):
        rows += [[name], ["Date", *TENORS], *rows_of(firm), []]
    return rows


def dates_across():
    rows = [["Series", *DAYS]]
    for firm, name in enumerate(NAMES):
        rows += [[f"{name} {tenor}", *QUOTES[firm, :, column]] for column, tenor in enumerate(TENORS)]
    return rows


def side_by_side():
    """The first firm alone. Each tenor has its own dates, which start one day later than the last tenor's."""
    rows = [[label for tenor in TENORS for label in ("Date", f"CDS {tenor}")]]
    for first_day in range(len(DAYS)):
        row = []
        for column in range(len(TENORS)):
            day = (first_day + column) % len(DAYS)
            row += [DAYS[day], QUOTES[0, day, column]]
        rows.append(row)
    return rows


def rows_of(*firms):
    """A row for each day, with its date and then these firms' curves."""
    return [[date, *QUOTES[firms, day].ravel()] for day, date in enumerate(DAYS)]


LAYOUTS = [long, numeric_key, three_header_rows, merged_cells, stacked, dates_across, side_by_side]
FORMS = {
    "marks": st.sampled_from([",.", ";,", "\t.", "|."]),
    "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    "form": st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d-%b-%y", "%m/%d/%Y"]),
    "case": st.sampled_from([str, str.upper, str.lower]),
    "titled": st.booleans(),
}


def saved(path, rows, marks=",.", encoding="utf-8", form="%Y-%m-%d", case=str, titled=False):
    """Write the rows to a file. `marks` has the separator and then the decimal mark."""

    def text(cell):
        if isinstance(cell, float):
            return f"{cell:.4f}".replace(".", marks[1])
        return cell.strftime(form) if isinstance(cell, pd.Timestamp) else case(str(cell))

    lines = [marks[0].join(map(text, row)) for row in rows]
    path.write_text("\n".join(["Monthly extract", "", *lines, "", "Source: our books"] if titled else lines), encoding)
    return path


def following_advice(reader, path, **options):
    """Take the first option that each refusal offers, with the first value that it shows."""
    for _ in range(4):
        try:
            return reader(path, **options)
        except jc.InputError as error:
            flag, rest = re.search(r"with --([\w-]+)(.*)", str(error)).groups()
            assert flag != "duplicates"
            if flag == "where":
                options["where"] = dict([shlex.split(re.sub(r"(, or .*|\.)$", "", rest))[0].split("=")])
            else:
                options[flag] = re.search("'(.*?)'", str(error))[1] if flag == "column" else rest.split()[0].rstrip(",")
    raise AssertionError(options)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=12)
@given(**FORMS)
def test_following_the_advice_gives_the_first_names_curve(
    tmp_path_factory, layout, marks, encoding, form, case, titled
):
    path = saved(tmp_path_factory.getbasetemp() / "layout.csv", layout(), marks, encoding, form, case, titled)
    curves = following_advice(read_curves, path)
    assert (list(curves.index), list(curves.columns)) == (list(DAYS), list(TENORS.values()))
    np.testing.assert_allclose(curves, QUOTES[0] / 1e4)


@given(**FORMS)
def test_the_other_readers_take_the_same_layouts(tmp_path_factory, marks, encoding, form, case, titled):
    path = tmp_path_factory.getbasetemp() / "layout.csv"
    style = (marks, encoding, form, case, titled)
    panel = read_panel(saved(path, three_header_rows(), *style), "5Y")[0]
    np.testing.assert_allclose(panel, QUOTES[:, :, 1].T)
    yields = following_advice(read_discount_curves, saved(path, long(), *style), units="bp")
    np.testing.assert_allclose(yields, QUOTES[0] / 1e4)
    rows = [
        ["Date", "Rating", "n"],
        *([date, rating, i + more] for i, date in enumerate(DAYS) for rating, more in (("BB", 0), ("B", 5))),
    ]
    assert list(following_advice(read_counts, saved(path, rows, *style))) == list(range(14))
    assert list(read_counts(path, total="rating")) == list(range(5, 33, 2))


@pytest.mark.parametrize(
    ("layout", "key"),
    [
        (long, "issuer"),
        (numeric_key, "code"),
        (three_header_rows, "name"),
        (stacked, "table"),
        (dates_across, "column"),
    ],
)
def test_a_file_splits_into_its_names(tmp_path, layout, key):
    parts = split_file(saved(tmp_path / "book.csv", layout()), key)
    np.testing.assert_allclose([read_curves(part, units="bp") for part in parts.values()], QUOTES / 1e4)


def test_duplicates_draw_a_warning_only_where_a_key_explains_them(tmp_path):
    with pytest.warns(jc.DataWarning, match="may splice.*Issuer"):
        read_curves(saved(tmp_path / "a.csv", long()), units="bp", duplicates="first")
    rows = [["date", "n", "note"], *([date, 1, ""] for date in DAYS), [DAYS[3], 2, "revised"]]
    with pytest.raises(jc.InputError, match="--duplicates"):
        read_counts(saved(tmp_path / "a.csv", rows))
    with jc.report.Notes() as notes:
        assert read_counts(tmp_path / "a.csv", duplicates="last")[DAYS[3]] == 2
    assert notes.warnings == []


def test_a_second_file_has_its_own_selection(tmp_path):
    path = saved(tmp_path / "a.csv", long())
    options = {"units": "bp", "where": {"issuer": NAMES[0]}, "riskfree": path}
    with pytest.raises(jc.InputError, match="--riskfree-where"):
        read_curves(path, **options)
    np.testing.assert_allclose(
        read_curves(path, riskfree_where={"issuer": "zenith"}, **options), (QUOTES[0] - QUOTES[1]) / 1e4
    )


def test_a_sheet_or_a_file_for_each_tenor(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        for position, tenor in enumerate(TENORS):
            series = pd.Series(QUOTES[0, :, position], DAYS.rename("Date"), name="Price")
            series.to_excel(writer, sheet_name=f"CDS {tenor}")
            series.to_csv(tmp_path / f"acme_{tenor}.csv")
    for source in (tmp_path / "book.xlsx", sorted(tmp_path.glob("acme*"))):
        np.testing.assert_allclose(read_curves(source, units="bp"), QUOTES[0] / 1e4)
    assert not jc.io.is_one_curve(["acme_5Y.csv", "zenith_1Y.csv"])


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("Anno;Mese;n / 2019;gennaio;1 / 2019;febbraio;2 / ;marzo;1.003", "2019-03-01"),
        (";;n;n / 2019;Oktober;1;p / 2019;November;2;p / 2019;Dezember;1003;e", "2019-12-01"),
        ("Jahr;Monat;n / 2019.0;Januar;1 / 2019.0;Februar;2 / 2019.0;Ma\u0308rz;1003", "2019-03-01"),
        ("Name,n / Code,X1 / 43466,1 / 43497,2 / 43525,1003", "2019-03-01"),
        ("year,week,n / 2020,52,1 / 2020,53,2 / 2021,1,1003", "2021-01-04"),
        ("date n /  2019-01   1 / 2019-02 2 / 2019-03 1003", "2019-03-01"),
        ("year month n / 2019 1 1 / 2019 2 2 / 2019 3 1003", "2019-03-01"),
        (',n / 201901,1 / 201902,2 / 201903,"1,003"', "2019-03-01"),
        ("fecha,n / 1 de enero de 2019,1 / 1 de febrero de 2019,2 / 1 de marzo de 2019,1003", "2019-03-01"),
        ("date,n / H31.4.30,1 / R1.5.1,2 / R1.5.2,1003", "2019-05-02"),
        ("Country,2017,2018,2019 / Utopia,1,2,1003", "2019-01-01"),
        ("Month,2018,2019 / Nov,1, / Dec,2, / Jan,,1003", "2019-01-01"),
        ("date,n / 21550,1 / 21581,2 / 21609,1003", None),
    ],
)
def test_other_shapes_of_counts(write, text, last):
    counts = read_counts(write(text), date_origin=None if last else "sas")
    assert (list(counts), counts.index[-1]) == ([1, 2, 1003], pd.Timestamp(last or "2019-03-01"))


@pytest.mark.parametrize(
    ("text", "length"),
    [
        ("year,quarter,n / 2019,Q3,4 / ,Q4,7 / 2020,Q1,5 / ,Q2,6", 4),
        ("date,n / 2020-01-13,4 / Source: our books", 1),
    ],
)
def test_the_header_is_found_where_no_two_dated_rows_are_adjacent(write, text, length):
    counts = read_counts(write(text))
    assert (counts.name, len(counts), counts.iloc[0]) == ("n", length, 4)


@pytest.mark.parametrize("origin", ["1899-12-30", "1970-01-01", "1960-01-01"])
def test_day_numbers_are_read_by_their_weekdays_or_questioned(write, origin):
    def numbered(dates):
        return write("date,n / " + " / ".join(f"{days},1" for days in (dates - pd.Timestamp(origin)).days))

    assert list(read_counts(numbered(DAYS)).index) == list(DAYS)
    if origin != "1899-12-30":
        with pytest.raises(jc.InputError, match="--date-origin r"):
            read_counts(numbered(pd.date_range("2020-01-01", periods=30)))


def test_series_with_day_numbers_of_their_own(write):
    series = read_panel(write("A,,B, / Date,Last,Date,Last / 44256,1,44257,5 / 44257,2,44258,6 / 44258,3,44259,7"))[0]
    assert series.loc["2021-03-02"].to_dict() == {"A": 2, "B": 5}


def test_markers(write):
    path = write("date,a,b / 2020-01,1.5,-999 / 2020-02,-2,-999 / 2020-03,[c],3 / 2020-04,1,-4")
    with pytest.warns(jc.DataWarning, match="--missing -999"):
        assert read_panel(path)[0].count().tolist() == [3, 2]
    assert read_panel(path, missing=[])[0]["b"].min() == -999
    assert read_panel(path, missing=[-2, "-999"])[0].count().tolist() == [2, 2]
    path = write("date,n / 2020-01,- / 2020-02,3 / 2020-03,1")
    with pytest.raises(jc.InputError, match="--zero - or --missing -"):
        read_counts(path)
    assert (read_counts(path, zero="-").iloc[0], read_counts(path, missing="-").count()) == (0, 2)


def test_names_that_differ_by_spacing_or_encoding_are_one(tmp_path):
    spellings = [
        "Crédit Sud".encode(),
        "Crédit\xa0Sud".encode(),
        "Crédit  Sud".encode("cp1252"),
        "CrÃ©dit Sud".encode(),
    ]
    rows = [b"2020-01-%d,%s,1\n2020-01-%d,Other,2\n" % (13 + i, name, 13 + i) for i, name in enumerate(spellings)]
    (tmp_path / "a.csv").write_bytes(b"date,name,value\n" + b"".join(rows))
    assert read_panel(tmp_path / "a.csv")[0].count().to_dict() == {"Crédit Sud": 4, "Other": 4}


def test_an_empty_series_is_named(write):
    with pytest.warns(jc.DataWarning, match="no values for b"):
        read_panel(write("date,a,b / 2020-01,1, / 2020-02,2,NA"))


def test_percent_formats_give_the_value_shown(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "1Y (%)", "5Y (%)"])
    for day in range(1, 5):
        book.active.append([datetime.date(2020, 1, day), 0.0125, 1.5])
        book.active.cell(day + 1, 2).number_format = "0.00%"
        book.active.cell(day + 1, 3).number_format = '0.0"%"'  # only shows the sign
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_allclose(read_curves(tmp_path / "a.xlsx"), [[0.0125, 0.015]] * 4)


def test_percent_cells_of_an_open_document(tmp_path):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    cell = '<table:table-cell office:value-type="{}" {}><text:p>{}</text:p></table:table-cell>'.format
    rows = [cell("string", "", "Date") + cell("string", "", "5Y")]
    rows += [
        cell("string", "", f"2020-01-1{day}") + cell("percentage", 'office:value="0.0125"', "1.25%")
        for day in range(3, 7)
    ]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        body = f'<office:spreadsheet><table:table table:name="a">{table}</table:table></office:spreadsheet>'
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body>{body}</office:body></office:document-content>",
        )
    np.testing.assert_allclose(read_curves(tmp_path / "a.ods"), 0.0125)


@pytest.mark.parametrize(
    ("header", "years"),
    [
        ("SVENY01,SVENY05,SVENY10", [1, 5, 10]),
        ("DGS1,DGS2,DGS3", [1, 2, 3]),
        ("ZC1,ZC5,ZC30", [1, 5, 30]),
        ("Bank1,Bank2,Bank3", None),
        ("CDS12,CDS36,CDS60", None),
    ],
)
def test_codes_are_maturities_only_where_that_is_plain(write, header, years):
    path = write(f"date,{header} / 2020-01-13,1,2,3")
    if years is None:
        with pytest.raises(jc.InputError, match="no column named for a maturity"):
            read_discount_curves(path, units="percent")
    else:
        assert list(read_discount_curves(path, units="percent")) == years


@pytest.mark.parametrize(
    "labels",
    [
        "b0 b1 b2 b3 t1 t2",
        "β1 β2 β3 β4 τ1 τ2",
        "X.BETA0 X.BETA1 X.BETA2 X.BETA3 X.TAU1 X.TAU2",
        "Z.B0.A Z.B1.A Z.B2.A Z.B3.A Z.T1.A Z.T2.A",
    ],
)
def test_svensson_parameters_wide_or_long(write, labels):
    values = [4.5, -2, 1, 3, 2, 9]
    labels = labels.split()
    wide = f"date,{','.join(labels)} / " + " / ".join(f"2020-01-1{day},{','.join(map(str, values))}" for day in (3, 4))
    rows = (f"2020-01-1{day},{label},{value},6" for day in (3, 4) for label, value in zip(labels, values, strict=True))
    for text in (wide, "TIME_PERIOD,KEY,OBS_VALUE,DECIMALS / " + " / ".join(rows)):
        assert read_discount_curves(write(text)).iloc[1].tolist() == values


def test_one_series_with_its_maturity_given(write):
    curves = read_curves(write("Date,Price,Open / 2020-01-13,120,5"), "price", units="bp", maturities=["5Y"])
    assert curves.to_dict("list") == {5: [0.012]}


@pytest.mark.parametrize(("tier", "maturities"), [("SNR", [1, 3, 5]), ("SUB", [1, 3])])
def test_a_name_spelt_otherwise_joins_the_curve_of_the_same_debt(write, tier, maturities):
    header = f"Name,ZED CO SNR XR 1Y - CDS MID,ZED CO SNR XR 3Y - CDS MID,ZED CO {tier} XR14 5Y - CDS MID"
    assert list(read_curves(write(f"{header} / 2020-01-13,1,2,3"), units="percent")) == maturities


def test_row_numbers_stay_row_numbers_when_one_name_is_selected(write):
    rows = [f'"{3 * i + k + 1}",{1990 + i},{name},{i % 4 + k}' for i in range(12) for k, name in enumerate("ABC")]
    path = write("\n".join(['"",year,rating,defaults', *rows]))
    assert read_counts(path, where={"rating": "B"}).tolist() == [1, 2, 3, 4] * 3
