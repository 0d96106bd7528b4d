"""Right-hand sides as text, in the forms that programs and spreadsheets write."""

import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchmg as mg
from torchmg.io import tables

TWO_COLUMNS = [[1.5, -2], [0.25, 3000]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.5,-2\n0.25,3e3\n", TWO_COLUMNS),
        ("1.5, -2,\n,,\n.25, 3d3,\n", TWO_COLUMNS),
        ('Loads\n"case 1","case 2"\n"1.5","-2"\n"0.25","3000"\n', TWO_COLUMNS),
        ("a;b\n1,5;-2\n0,25;3000\n", TWO_COLUMNS),
        ("sep=;\n1.5;-2\n0.25;3000\n", TWO_COLUMNS),
        ('"1,5",-2\n"0,25",3000\n', TWO_COLUMNS),
        ("1,5\t-2\n0,25\t3000\n", TWO_COLUMNS),
        ("# a,b\n1.5 -2 % first\n\n0.25 3000\n", TWO_COLUMNS),
        (",0,1\n0,1.5,-2\n1,0.25,3000\n", TWO_COLUMNS),
        ('"","x","y"\n"1",1.5,-2\n"2",0.25,3000\n', TWO_COLUMNS),
        ("info,nanometres\n1,5\n2,7\n", [[1, 5], [2, 7]]),
        ("load\n1,5\n2,7\n", [[1.5], [2.7]]),
        ("1,5\n2\n0,75\n", [[1.5], [2], [0.75]]),
        ("1,05\n2,7\n", [[1.05], [2.7]]),
        ("1,2,3\n", [[1, 2, 3]]),
        ("1,-2\n3,4\n", [[1, -2], [3, 4]]),
        ("(1+2j) (3+-4j)\n2i -1.5-1e-3J\n", [[1 + 2j, 3 - 4j], [2j, -1.5 - 1e-3j]]),
        ("(1.0,2.0)\n(3, -4)\n", [[1 + 2j], [3 - 4j]]),
        ("inf\n-Infinity\n", [[np.inf], [-np.inf]]),
    ],
)
def test_what_has_one_meaning_is_read(text, expected):
    np.testing.assert_array_equal(tables.parse(text), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,7\n", "line 1: '1,5' may be one number or several"),
        ("1,234,567\n", "one number or several"),
        ("1,234;2\n5;6\n", "line 1: '1,234' may hold a decimal comma or a separator of thousands"),
        ("1.234,5;2\n", "separator of thousands"),
        ("1.5,2\n3.5\n", "line 2 has 1 numbers"),
        ("1.5,,2\n1,2,3\n", "line 1: '' is not a number"),
        ("1.5\nn/a\n", "line 2: 'n/a' is not a number"),
        ("a,b\n#DIV/0!,2\n1.5,3\n", "line 2: '#DIV/0!' is not a number"),
        ("#N/A\n1.5\n", "line 1: '#N/A' is not a number"),
        ("5%\n", "'5%' is not a number"),
        ("1.O\n2.0\n", "line 1: '1.O' is not a number"),
        ("only\nwords\n", "no numbers"),
    ],
)
def test_what_has_not_is_refused(text, cause):
    with pytest.raises(mg.InputError, match=cause):
        tables.parse(text)


@given(st.integers(1, 4), st.integers(1, 4), st.booleans(), st.sampled_from([" ", ",", ", ", ";", "\t"]), st.booleans())
def test_what_numpy_writes(rows, columns, is_complex, delimiter, named):
    parts = np.random.default_rng(rows).normal(size=(2, rows, columns)) * 1e-5
    values, file = parts[0] + 1j * parts[1] if is_complex else parts[0], io.StringIO()
    np.savetxt(file, values, delimiter=delimiter, header=delimiter.join("abcd"[:columns]) * named, comments="")
    np.testing.assert_array_equal(tables.parse(file.getvalue()), values)
