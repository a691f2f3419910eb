import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrisk.io.cells import Column, real_numbers, whole_numbers
from jaxrisk.io.table import Table


def column(*cells):
    return Column("x", "file", ["\n".join(cells)], np.arange(len(cells)) + 2)


@settings(derandomize=True, max_examples=200, deadline=None, database=None)
@given(
    st.lists(st.floats(-1e7, 1e7), min_size=1, max_size=4),
    st.sampled_from([".0f", ".3f", ",.0f", ",.3f", ",.5g", ".3e", ".17g"]),
    st.booleans(),
)
def test_a_number_is_read_rightly_or_refused(values, form, swap):
    cells = [format(value, form) for value in values]
    expected = [float(cell.replace(",", "")) for cell in cells]
    own = column(*(c.translate(str.maketrans(".,", ",.")) if swap else c for c in cells))
    assert real_numbers(own, "," if swap else ".", None).tolist() == expected
    try:
        found = real_numbers(own, None, None)
    except ValueError as error:
        assert "ambiguous" in str(error)
    else:
        assert found.tolist() == expected


def test_rarer_spellings():
    cells = (
        "1.5-100",
        "0.2Q+01",
        "\u22123.5",
        "'4",
        '="5"',
        "1\u202f000.5",
        "6.",
        "1e999",
        "-1.#IND",
    )
    expected = [1.5e-100, 2, -3.5, 4, 5, 1000.5, 6, np.nan, np.nan]
    np.testing.assert_array_equal(real_numbers(column(*cells), None, None), expected)


@pytest.mark.parametrize(
    "cell", ["12-100", "1.5-", "5%", "(3)", "1 2", "1.2.3", "e5", "21.003.456"]
)
def test_near_numbers_are_refused(cell):
    with pytest.raises(ValueError, match="line 3"):
        real_numbers(column("7", cell), None, ",")


def test_run_numbers_with_marks():
    assert whole_numbers(column("1.000", "999")).tolist() == [1000, 999]
    assert whole_numbers(column("1,000", "2,000")).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("name", "encoding"), [("température", "cp1252"), ("нагрузка", "cp1251"), ("温度", "cp932")]
)
def test_a_heading_is_found_in_its_code_page(name, encoding, tmp_path):
    (tmp_path / "r").write_bytes(f"run;{name.upper()}\n1;2\n".encode(encoding))
    assert Table("results", tmp_path / "r", [name]).header.positions == {"run": 0, name: 1}


def test_an_input_is_not_taken_for_a_load_in_another_case():
    assert Table("r", {"run": [1], "t": [2], "T": [3]}, ["T"], ["t"]).header.positions["T"] == 2
    with pytest.raises(ValueError, match="no column 'T'"):
        Table("r", {"run": [1], "t": [2]}, ["T"], ["t"])


def test_lines_are_counted_across_chunks(tmp_path):
    rows = "".join(f'{run},1,"a\nb"\n\n' for run in range(1, 601))
    (tmp_path / "r").write_text(f"title\nrun,x,note\n{rows}")
    table = Table("results", tmp_path / "r", ["x"])
    assert table.read({"x": 1}).columns["x"].lines.tolist() == list(range(3, 1803, 3))
