"""Traffic matrices, in every format and as people save them."""

from pathlib import Path

import pytest

from qos_app.errors import InputError
from qos_app.formats import read_demands

LINE = "src,dst,capacity_mbps,delay_ms\nZürich,Bern,10,1\nBern,Basel,10,1\n"
TRAFFIC = {("Zürich", "Bern"): 1250.5, ("Basel", "Zürich"): 30.0}
ROWS = "src,dst,demand\nZürich,Bern,1250.5\nBasel,Zürich,30\n"
SQUARE = ",Zürich,Bern,Basel\nZürich,0,1250.5,0\nBern,0,0,0\nBasel,30,,0\n"
FORMS = {
    "rows": ROWS,
    "rows with no header": "Zürich Bern 1250.5\nBasel Zürich 30\n",
    "other columns": "demand_id,Target,Source,Traffic (Gbit/s)\n"
    "1,bern,zurich,1.2505\n2,Zürich,Basel,.03",
    "units in cells": "from,to,rate\nZürich,Bern,1.2505Gbps\nBasel,Zürich,30000 kbit/s\n",
    "a row of units": "from,to,rate\n,,kbps\nZürich,Bern,1250500\nBasel,Zürich,30000\n",
    "a spreadsheet": "Busy hour\n\nsrc;dst;demand\n"
    "Zürich;Bern;1.250,5\n;;\nBasel;Zürich;30\nTotal;;1280,5",
    "UTF-16": ROWS.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Latin-1": SQUARE.encode("latin-1"),
    "a square": SQUARE,
    "part of a square": "Traffic\nfrom/to;Bern;Zürich;Sum;Note\n"
    "Zürich;1250,5;-;1250,5;peak\nBasel;0;30;30",
    "a square named on the right": "Bern,Zürich,\n1250.5,0,Zürich\n0,30,Basel\n",
    "a square from R": '"Zürich" "Bern" "Basel"\n"Zürich" 0 1250.5 0\n"Basel" 30 0 0\n',
    "a square from numpy": "0 1.2505e+03 0\n0 0 0\n3e+01 0 0\n",
    "REPETITA": "DEMANDS 2\nlabel src dest bw\nd0 0 1 1250500\nd1 2 0 30000\n",
    "SNDlib": "?SNDlib\nMETA (\n unit = GBITPERSEC\n)\nDEMANDS (\n"
    " a ( Zürich Bern ) 1 1.2505 UNLIMITED\n b ( Basel Zürich ) 1 0.03 UNLIMITED\n)\n",
    "SNDlib's XML": "<network><demands>"
    + "".join(
        f"<demand><source>{src}</source><target>{dst}</target><demandValue> {mbps} </demandValue>"
        "</demand>"
        for (src, dst), mbps in TRAFFIC.items()
    )
    + "</demands></network>",
}


@pytest.fixture
def demands(read):
    def save_and_read(content, network=LINE):
        topology = read("line.csv", network)
        Path("m").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_demands("m", topology)

    return save_and_read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_traffic(demands, form):
    assert demands(FORMS[form]).demands == pytest.approx(TRAFFIC)


@pytest.mark.parametrize(
    "content", ["0,1,2\n2,0,1\n1,2,0\n", "src,dst,bw\n0,1,2\n2,0,1", ",0,1,2\n0,0,2,0\n2,1,0,0\n"]
)
def test_nodes_that_are_numbers_are_not_taken_for_traffic(demands, content):
    if content.startswith("0"):  # zeros on the diagonal make it a square
        expected = {("0", "1"): 1, ("0", "2"): 2, ("1", "0"): 2, ("1", "2"): 1}
        expected |= {("2", "0"): 1, ("2", "1"): 2}
    else:
        expected = {("0", "1"): 2, ("2", "0"): 1}
    assert demands(content, "src,dst\n0,1\n1,2\n").demands == expected


def test_nodes_may_be_named_like_the_headings_of_ends(demands):
    read = demands("to,a,b,c\na,0,1,0\nc,0,2,0\n", "src,dst\na,b\nb,c\n")
    assert read.demands == {("a", "b"): 1, ("c", "b"): 2}


def test_what_is_added_up_or_left_out_is_told(demands):
    read = demands(ROWS + "Basel,Zürich,1\nBern,Bern,5\nBern,Basel,NaN\n")
    assert read.demands == {**TRAFFIC, ("Basel", "Zürich"): 31}
    for word in ("added up", "to itself", "missing"):
        assert word in " ".join(read.warnings)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ROWS.replace("Basel", "Basle"), "m:3: line has no node 'Basle'; did you mean 'Basel'"),
        (SQUARE.replace(",Bern", ",Berne"), "m:1: .* did you mean 'Bern'"),
        (SQUARE.replace("\nZürich", "\nZuerich"), "m:2: .* did you mean 'Zürich'"),
        (FORMS["SNDlib"].replace("Bern", "Berne"), "m:6: .* did you mean 'Bern'"),
        (FORMS["SNDlib's XML"].replace("Bern", "Berne"), "m:1: .* did you mean 'Bern'"),
        (FORMS["REPETITA"].replace("d1 2", "d1 3"), "m:4: there is no node '3'"),
        (FORMS["REPETITA"].replace("DEMANDS 2", "DEMANDS 5"), "m:1: DEMANDS counts 5, but 2"),
        ("Zürich,Bern,#DIV/0!\nBern,Basel,1\n", "m:1: '#DIV/0!' is not a bandwidth"),
        (ROWS.replace("30", "-30"), "m:3: .* is negative"),
        ('src,dst,demand\nBern,Basel,"1,250"\n', "m:2: the comma in '1,250' is unclear"),
        ("src,dst,day,night\nBern,Basel,1,2\n", "m:1: one column must hold the traffic"),
        (SQUARE + "Bern,1,2,3,4\n", "m:5: the row has 4 values for 3 columns"),
        ("", "m: the file has no traffic"),
    ],
)
def test_a_mistake_is_told_with_its_line(demands, content, message):
    with pytest.raises(InputError, match=message):
        demands(content)
