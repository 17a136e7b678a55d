import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc

HEADER = "name,notional,maturity,coupon\n"
EXPECTED = [["ACME", 1e7, 5.0, 0.01], ["Société B", -2.5e6, pd.Timestamp("2046-06-20"), 0.05]]


def read(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "positions.csv"
    path.write_text(text, encoding=encoding)
    return jc.io.read_positions(path, **options)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "ACME,10000000,5Y,0.01\nSociété B,-2500000,2046-06-20,0.05\n",
        HEADER + 'ACME,"10,000,000",60M,1%\nSociété B,"(2,500,000)",20-Jun-46,500bp\nTotal,7500000,,6%\n',
        "Ticker;Nominal (EUR);Tenor;Coupon (%)\nACME;10.000.000,00;5;1,00\nSociété B;-2.500.000,00;20.06.2046;5,00\n",
        "Desk 7\n\nEntity,Side,Notional (mm),Maturity,Coupon (bp),Trader\nACME,Sell,10,5 yr,100,x\n\n"
        "Société B,Buy protection,2.5,06/20/2046,500,y\nTotal,,7.5,,,\n",
        "NAME\tNOTIONAL\tMATURITY\tCOUPON\nACME\t10mm\t5Y\t100 bp\nSociété B\t-2.5m\t20460620\t500 bp\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_positions_read_as_people_save_them(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding).to_numpy().tolist() == EXPECTED


def test_a_workbook_gives_the_same(tmp_path):
    pd.DataFrame(EXPECTED, columns=HEADER.strip().split(",")).to_excel(tmp_path / "positions.xlsx", index=False)
    assert jc.io.read_positions(tmp_path / "positions.xlsx").to_numpy().tolist() == EXPECTED


def test_rows_are_chosen_and_names_take_the_quotes_spelling(tmp_path):
    text = "desk," + HEADER + "A,acme,1e6,5Y,par\nB,other,2e6,5Y,1%\n"
    table = read(tmp_path, text, names=["ACME"], where={"desk": "a"})
    assert (table.index.tolist(), table["name"].tolist()) == ([2], ["ACME"])
    assert np.isnan(table["coupon"][2])
    with pytest.raises(jc.InputError, match="'other', but there are no quotes"):
        read(tmp_path, text, names=["ACME"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "A,1000000,5Y,100\n", "line 2, column coupon: .* has no unit"),
        (HEADER + "A,1000000,5Y,1%\nB,,5Y,1%\n", "line 3, column notional"),
        (HEADER + "A,1000000,5Y,1%\nB,2000000,,\n", "line 3, column maturity"),
        (HEADER + "A,1000000,5Y,1%\nTotal SA,2000000,,1%\n", "line 3, column maturity"),
        (HEADER + "A,1,000,000,5Y,1%\n", "more cells than the header"),
        (HEADER + "A,1000000,01/02/2030,1%\n", "--date-order"),
        ("name,side,notional,maturity,coupon\nA,long,1e6,5Y,1%\n", "bought or sold"),
        ("name,side,notional,maturity,coupon\nA,sell,-1e6,5Y,1%\n", "is negative"),
        ("name,notional,maturity\nA,1e6,5Y\n", "has no coupon"),
    ],
)
def test_doubt_is_refused_by_its_line(tmp_path, text, message):
    with pytest.raises(jc.InputError, match=message):
        read(tmp_path, text)
