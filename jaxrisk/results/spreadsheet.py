"""Keeps users' names as text when a table that we wrote is opened in a spreadsheet."""

import re

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_FORMULA = r"""[\s=+\-@'\uff1d\uff0b\uff0d\uff20]"""
_VALUE = r"[$€£(]?[.,]?\d[\d\s.,:/%e+\-)]*(?:[ap]m)?$|(?:true|false)$|#"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = rf"{_MONTH}[ ./\-]*\d[\d ,./\-]*$|\d+[ ./\-]*{_MONTH}[\d ./\-]*$"
_AT_RISK = re.compile(f"{_FORMULA}|{_VALUE}|{_DATE}", re.IGNORECASE)


def as_text(name: object) -> str:
    """The name as a CSV cell, with a leading apostrophe if a spreadsheet would interpret it.

    A name that is a number stays one. The cell still needs the `csv` module's quoting.
    """
    text = str(name)
    return f"'{text}" if not isinstance(name, int | float) and _AT_RISK.match(text) else text


def from_text(cell: str) -> str:
    """The name in a cell, whether or not a spreadsheet kept the apostrophe of `as_text`."""
    return cell[1:] if cell.startswith("'") and _AT_RISK.match(cell[1:]) else cell
