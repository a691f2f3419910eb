"""Finds a table's header, and with it the file's encoding and delimiter."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxrisk.io.cells import quoted
from jaxrisk.results.spreadsheet import from_text

RUN = "run"
HEAD_BYTES = 2**20  # the header lies within these
_HEAD_LINES = 200
_DELIMITERS = ",;\t| "  # a space stands for any white space
_RUN_ALIASES = ("runid", "runnumber", "runno", "evalid")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    *("cp850", "cp437", "cp866", "mac-roman"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive: save its sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save its sheet as CSV",
    b"\x1f\x8b": "compressed: unpack it",
}


class Header(NamedTuple):
    encoding: str
    delimiter: str
    line: int  # where it starts, counted from 1
    cells: list[str]
    positions: dict[str, int]  # of the names that were found


def find_header(head: bytes, source: str, needed: Sequence[str], optional: Sequence[str]) -> Header:
    """The first line that has every `needed` column, of which the first is `RUN`.

    Numbers read the same in every code page, so the right one is any that spells those names.
    """
    nearest: Header | None = None
    encodings = _encodings(head, source)
    for encoding in encodings[: 1 if "".join(needed).isascii() else None]:
        text = io.StringIO(head.decode(encoding, "replace"), newline="")
        lines = list(itertools.islice(text, _HEAD_LINES))
        for delimiter, start in itertools.product(_DELIMITERS, range(len(lines))):
            if not re.search("run|eval", lines[start], re.I):
                continue
            cells = _record(lines[start:], delimiter)
            found = _locate(cells, [*needed, *optional])
            positions = {name: at[0] for name, at in found.items() if len(at) == 1}
            header = Header(encoding, delimiter, start + 1, cells, positions)
            if all(name in found for name in needed):
                for name in (name for name in needed if name not in positions):
                    raise ValueError(
                        f"{source}, line {header.line}: the column {name!r} is ambiguous among "
                        f"columns {[at + 1 for at in found[name]]}: rename or delete all but one"
                    )
                return header
            if RUN in found and (nearest is None or len(positions) > len(nearest.positions)):
                nearest = header
    if nearest is None:
        lines = head.decode(encodings[0], "replace").strip().splitlines()
        if not lines:
            raise ValueError(f"{source} is empty")
        raise ValueError(
            f"{source}: there is no column {RUN!r} in the first {_HEAD_LINES} lines. The header "
            f"must name {', '.join(map(repr, needed))}, but line 1 is {quoted(lines[0])}"
        )
    absent = ", ".join(repr(name) for name in needed if name not in nearest.positions)
    raise ValueError(
        f"{source}, line {nearest.line}: the header has no column {absent}, only "
        f"{', '.join(map(quoted, nearest.cells[:30]))}{', ...' if len(nearest.cells) > 30 else ''}"
    )


def records(lines: Iterable[str], delimiter: str) -> Any:
    """A `csv.reader`."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def header_cells(record: list[str], delimiter: str) -> list[str]:
    """The record without the lone comment sign that NumPy and others put before a header."""
    return record[1:] if delimiter == " " and record[:1] in (["#"], ["%"]) else record


def loose(name: str) -> str:
    """A heading without its letter case, spacing, or a comment sign in front."""
    name = unicodedata.normalize("NFKC", exact(name)).casefold()
    return re.sub(r"[\s_\-\u200b]+", "", name).lstrip("#%")


def exact(cell: str) -> str:
    return from_text(cell.strip().lstrip("\ufeff")).strip()


def _record(lines: list[str], delimiter: str) -> list[str]:
    try:
        return header_cells(next(records(lines, delimiter)), delimiter)
    except csv.Error:
        return []


def _locate(cells: list[str], names: Sequence[str]) -> dict[str, list[int]]:
    """The columns that may stand for each name. One spelt exactly like a name is that name's."""
    by_spelling, by_sense = dict[str, list[int]](), dict[str, list[int]]()
    spellings = {name.strip() for name in names}
    for position, cell in enumerate(cells):
        if exact(cell) in spellings:
            by_spelling.setdefault(exact(cell), []).append(position)
        else:
            by_sense.setdefault(loose(cell), []).append(position)

    def candidates(name: str) -> Iterator[list[int] | None]:
        yield by_spelling.get(name.strip())
        # Once taken, a column is not also that of a name that differs only in case.
        yield by_sense.pop(loose(name), None)
        yield from map(by_sense.get, _RUN_ALIASES if name == RUN else ())

    found = {name: next(filter(None, candidates(name)), []) for name in dict.fromkeys(names)}
    return {name: positions for name, positions in found.items() if positions}


def _encodings(head: bytes, source: str) -> Sequence[str]:
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise ValueError(f"{source} is {what}")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return (encoding,)
    even, odd = (head[start:200:2].count(0) for start in (0, 1))
    if max(even, odd) > len(head[:200]) / 8:
        return ("utf-16-le" if odd > even else "utf-16-be",)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return (*_CODE_PAGES, "utf-8")
    return ("utf-8", *_CODE_PAGES)
