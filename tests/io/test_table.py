"""Tables of times and values, as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wgstokes.io.table import read_table

pytestmark = pytest.mark.serial

SAVED = {
    "commas": "0,1.5\n0.25,-2\n0.5,3e-1\n",
    "a header, quotes and no last line end": '"t","Q"\n"0","1.5"\n"0.25","-2"\n"0.5","0.3"',
    "semicolons and decimal commas": "Zeit;Fluß\r\n0;1,5\r\n0,25;-2\r\n0,5;0,3\r\n",
    "quoted decimal commas": '0,"1,5"\n"0,25",-2\n"0,5","0,3"\n',
    "tabs and decimal commas": "t\tQ\n0\t1,5\n0,25\t-2\n0,5\t0,3\n",
    "spaces and decimal commas": "0  1,5\n0,25  -2\n0,5  0,3\n",
    "a comma and a space": "0, 1.5\n0.25, -2\n0.5, .3\n",
    "titles, comments": "Patient 7\n2024\nt (s) Q\n# raw\n0 1.5 # peak\n\n0.25 -2\n0.5 0.3\n",
    "Excel's hint and empty cells": "sep=;\n;t;Q;\n;0;1.5;\n;0.25;-2;\n;0.5;0.3;\n;;;\n",
    "Fortran, true minus": " 0.0D+00  1.5D0\n 2.5D-01 \N{MINUS SIGN}2.0D+00\n 5.0D-01 3.0D-01\n",
    "SimVascular's rows and modes": "3 10\n0 1.5\n0.25 -2\n0.5 0.3\n",
    "the number of rows": "3\n0 1.5\n0.25 -2\n0.5 0.3\n",
    "the time second": "flow,time (s)\n1.5,0\n-2,0.25\n0.3,0.5\n",
    "a column of remarks": "t,Q,remark\n0,1.5,beat 1\n0.25,-2,\n0.5,0.3,end\n",
    "trailing points": "0. 1.5\n0.25 -2.\n0.5 3.e-1\n",
    "a rule under the header": "t Q\n--- ---\n0 1.5\n0.25 -2\n0.5 0.3\n",
    "old Mac line ends": "0 1.5\r0.25 -2\r0.5 0.3\r",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_every_way_gives_the_same_table(text, encoding, tmp_path):
    (path := tmp_path / "table.txt").write_bytes(text.encode(encoding))
    table = read_table(path)
    assert table.times.tolist() == [0, 0.25, 0.5] and table.values.tolist() == [1.5, -2, 0.3]


@settings(max_examples=60)
@given(
    values=st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=9),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    header=st.sampled_from(["", "time flow\n", "% 2 columns\n"]),
)
def test_what_is_written_is_read(values, style, header, tmp_path):
    times = np.arange(len(values)) / 8
    rows = [f"{t}{style[0]}{v}".replace(".", style[1]) for t, v in zip(times, values, strict=True)]
    (path := tmp_path / "table.csv").write_text(header + "\n".join(rows))
    assert read_table(path).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("t,Q\n0,1\n0.1,\n0.2,3\n", "line 3 .* gap"),
        ("0;1\n0.1;#N/A\n0.2;3\n", "line 2 .* gap"),
        ("t,Q\n#DIV/0!,1\n0.1,2\n0.2,3\n", "line 2 .* gap"),
        ("t,Q\nabout 0,1\n0.1,2\n0.2,3\n", "line 2 .*'about 0'"),
        ("0 1\n0.1 nan\n0.2 3\n", "line 2 .* gap"),
        ("0,1,5\n0,25,2,5\n", "line 1 .* ambiguous"),
        ("0 1 2\n1 2 3\n", "line 1 .* 3 columns"),
        ("0;1,500\n1;2,250\n", "line 1 .* ambiguous"),
        ("0;1.5\n0.5;2,5\n1;1.5\n", "line 2 .* ambiguous"),
        ("0 1\n0.1 2x\n0.2 3\n", "line 2 .*'2x'"),
        ("0s 1\n0.1 2\n0.2 3\n", "line 1 .*'0s'"),
        ("0 1?\n0.1 2\n0.2 3\n", "line 1 .*'1\\?'"),
        ("0 1\nnan nan\n0.2 3\n", "line 2 .* gap"),
        ("0 1\n-.1s high\n0.2 3\n", "line 2 .*'-.1s'"),
        ("0,1\n" + "x" * 200_000, "is no table"),
        ("time, flow\n", "has no table"),
        ("PK\3\4", "workbook"),
    ],
    ids=lambda text: text[:30],
)
def test_a_fault_names_its_line(text, complaint, tmp_path):
    (path := tmp_path / "table.csv").write_text(text)
    with pytest.raises(ValueError, match=complaint):
        read_table(path)
