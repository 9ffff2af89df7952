"""Tables of Wiener increments, in the forms in which spreadsheets and scripts save them."""

import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.case.increments import read_increments

INCREMENTS = np.array([[0.5, -0.25], [1e-3, 2.0], [-1.5, 0.0]])


@pytest.mark.parametrize(
    "content",
    [
        b"0.5,-0.25\n1e-3,2\n-1.5,0",
        b"\xef\xbb\xbfdW1,dW2\r\n0.5,-0.25\r\n\r\n1e-3,2\r\n,\r\n-1.5,0\r\n",
        "Run 3; März\n\nΔW1;ΔW2\n0,5;−0,25\n0,001;2\n-1,5;0;\n".encode("utf-16"),
        'Größe, 2026\n"0,5","-0,25"\n"1E-3","2"\n"-1,5","0"\n'.encode("cp1252"),
        b"# from NumPy\n 5.0e-01  -2.5e-01\n 1.0D-03   2.0\n-1.5 0\n",
        b"0,5\t-0,25\n0,001\t2\n-1,5\t0\n",
        b"0,5 -0,25\n0,001 2\n-1,5 0\n",
        b"0,5;-0,25\n1.0e-3;2\n-1,5;0\n",
        b"0,1\n0.5,-0.25\n1e-3,2\n-1.5,0",
        b",0,1\n0,0.5,-0.25\n1,1e-3,2\n2,-1.5,0",
        b"step, a, b\n1, 0.5, -0.25\n2, 1e-3, 2\n3, -1.5, 0",
        b"dW2,dW1\n-0.25,0.5\n2,1e-3\n0,-1.5",
        "n;ΔW₂ (m/s);ΔW₁ (m/s)\n1;-0,25;0,5\n2;2;0,001\n3;0;-1,5".encode(),
        b",1,0\n0,-0.25,0.5\n1,2,1e-3\n2,0,-1.5",
        b"the noise: W_1 W_0\n-0.25 0.5\n2 1e-3\n0 -1.5",
    ],
    ids=[
        "plain",
        "BOM, headings and blank rows",
        "UTF-16 with a title",
        "legacy encoding with quotes",
        "comment and Fortran exponent",
        "tabs and decimal commas",
        "spaces and decimal commas",
        "decimal commas and points",
        "numbered columns",
        "numbered columns and rows",
        "a column of steps",
        "headings out of order",
        "subscripts and units",
        "numbered columns out of order",
        "headings after a title",
    ],
)
def test_every_form_of_the_table_gives_the_same_increments(tmp_path, content):
    (tmp_path / "dw.csv").write_bytes(content)
    assert (read_increments(tmp_path / "dw.csv", steps=3, components=2) == INCREMENTS).all()


@pytest.mark.parametrize(
    "content",
    [
        'dW2,note,dW1\n-0.25,"calm, 1.5 m",0.5\n2,,1e-3\n0,last,-1.5',
        "0.5;-0.25;first\n1e-3;2\n-1.5;0",
    ],
)
def test_a_column_of_remarks_is_skipped_with_a_warning(tmp_path, content):
    (tmp_path / "dw.csv").write_text(content)
    with pytest.warns(slq.SlqWarning, match="remarks in column"):
        assert (read_increments(tmp_path / "dw.csv", steps=3, components=2) == INCREMENTS).all()


def test_one_column_with_decimal_commas(tmp_path):
    (tmp_path / "dw.csv").write_text("dW\n0,5\n-0,25\n1\n")
    increments = read_increments(tmp_path / "dw.csv", steps=3, components=1)
    assert increments.ravel().tolist() == [0.5, -0.25, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,x\n5,6", "line 2, column 2: 'x' is not a number"),
        ("1,2\n3\n5,6", "line 2, column 2: a value is missing"),
        ("1,2\n3,nan\n5,6", "line 2"),
        ("1,2\n3,1e999\n5,6", "row 2 holds NaN or infinity"),
        ("1;1,234\n3;4\n5;6", "decimals or thousands"),
        ("1.500;0,2\n3;4\n5;6", "decimals or thousands"),
        ("1,2\n#N/A,4\n5,6", "line 2, column 1"),
        ("n/a,2\n3,4\n5,6", "line 1, column 1"),
        ("dW3,dW1\n1,2\n3,4\n5,6", "line 1: the headings are out of order"),
        ("1,a\n3,b\n5,c", "line 1, column 2"),
        ("1,2,3\n4,5,6", "transposed"),
        ("1,2\n3,4", "needs 3 rows"),
        ("a,b\n", "no rows of numbers"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, content, message):
    (tmp_path / "dw.csv").write_text(content)
    with pytest.raises(slq.InputError, match=f"increments: .*{message}"):
        read_increments(tmp_path / "dw.csv", steps=3, components=2)


def test_npy_increments_are_never_unpickled(tmp_path):
    np.save(tmp_path / "dw.npy", INCREMENTS)
    assert (read_increments(tmp_path / "dw.npy", steps=3, components=2) == INCREMENTS).all()
    np.save(tmp_path / "dw.npy", INCREMENTS.astype(object))
    with pytest.raises(slq.InputError, match="array of numbers"):
        read_increments(tmp_path / "dw.npy", steps=3, components=2)
