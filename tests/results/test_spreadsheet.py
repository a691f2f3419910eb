import pytest

from jaxrisk.results.spreadsheet import as_text, from_text


@pytest.mark.parametrize(
    "name",
    ["=1+1", "+A1", "-x", "@SUM(A1)", "\t=1", "\r=1", "'a", "007", "1/2", "1e5", "TRUE", "Mar-1"],
)
def test_what_a_spreadsheet_would_interpret_is_marked_and_comes_back(name):
    assert as_text(name) == f"'{name}"
    assert from_text(as_text(name)) == name


@pytest.mark.parametrize("name", ["valve", "scenario 1", "2 pumps", "a=b", "margin", 3, -1.5])
def test_other_names_are_left_alone(name):
    assert as_text(name) == from_text(str(name)) == str(name)
