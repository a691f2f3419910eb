"""The one place that reads tables of runs, in time and memory linear in their rows."""

import csv
import functools
import io
import itertools
import operator
import os
import re
import stat
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jaxrisk.io.cells import Column, quoted, shown_mark
from jaxrisk.io.header import HEAD_BYTES, RUN, find_header, header_cells, loose, records

MOST_BYTES = 4 * 2**30
MOST_RUNS = 10_000_000
_CHUNK_ROWS = 256  # so few lists alive at once never wake the garbage collector
_USUAL_MARK = {",": ".", " ": ".", ";": ","}
_RULE_OR_BLANK = re.compile(r"[\s\0\x1a\ufeff]*|\s*[-=_:+`]{2,}\s*")
_STARTS_NUMBER = re.compile(r"\W*\d")


class Contents(NamedTuple):
    columns: dict[str, Column]
    likely_mark: str | None  # the decimal mark that the rest of the file suggests


class Table:
    """A table whose header has been found. It has a column `RUN` and the `needed` ones."""

    def __init__(
        self, role: str, source: Any, needed: Sequence[str], optional: Sequence[str] = ()
    ) -> None:
        self._path, self._data = source, None
        if isinstance(source, str | os.PathLike):
            self.name = os.fsdecode(source)
            _check_file(self.name)
        elif hasattr(source, "keys"):
            self.name, self._data = f"{role} (as a CSV file)", _as_csv(role, source)
        else:
            raise TypeError(
                f"{role} must be a path, or a dict or a data frame of columns, got "
                f"{type(source).__name__}"
            )
        with self._open() as file:
            self.header = find_header(file.read(HEAD_BYTES), self.name, [RUN, *needed], optional)
        self._needed = [self.header.positions[name] for name in (RUN, *needed)]

    def read(self, positions: dict[str, int]) -> Contents:
        """The columns at `positions`, by name."""
        chunks: dict[str, list[str]] = {name: [] for name in positions}
        lines, count, mark = [np.zeros(0, np.int64)], 0, None
        for rows, numbers in self._chunks():
            if count == 0:
                mark = shown_mark(itertools.chain.from_iterable(rows))
            if (count := count + len(rows)) > MOST_RUNS:
                raise ValueError(f"{self.name} has more than {MOST_RUNS:,} rows, the limit")
            lines.append(numbers)
            for name, position in positions.items():
                chunks[name].append(_join(rows, position))
        every = np.concatenate(lines)
        columns = {name: Column(name, self.name, own, every) for name, own in chunks.items()}
        return Contents(columns, mark or _USUAL_MARK.get(self.header.delimiter))

    def _open(self) -> IO[bytes]:
        return open(self._path, "rb") if self._data is None else io.BytesIO(self._data)

    def _chunks(self) -> Iterator[tuple[list[list[str]], np.ndarray]]:
        """Rows as wide as the header, with the line where each starts."""
        header, width = self.header, len(self.header.cells)
        run_of, above = operator.itemgetter(header.positions[RUN]), header.line - 1
        with self._open() as raw, io.TextIOWrapper(raw, header.encoding, "replace", "") as text:
            every = itertools.chain.from_iterable(_lines(text, self.name))
            reader = records(itertools.islice(every, above, None), header.delimiter)
            next(reader)
            at_top = True
            while True:
                first = above + reader.line_num + 1
                try:
                    rows = list(itertools.islice(reader, _CHUNK_ROWS))
                except csv.Error as error:
                    raise ValueError(
                        f"{self.name}, line {above + reader.line_num}: {error}; is a quotation "
                        "mark left open above?"
                    ) from None
                if not rows:
                    return
                lines = np.arange(first, first + len(rows))
                if above + reader.line_num != lines[-1]:
                    lines = self._spread(rows, lines)
                if at_top and self._holds_units(rows[0]):
                    rows[0] = []
                at_top = False
                if set(map(len, rows)) != {width} or not all(map(str.isdigit, map(run_of, rows))):
                    kept = list(map(self._tidy, rows, lines.tolist()))
                    rows, lines = list(itertools.compress(rows, kept)), lines[kept]
                if rows:
                    yield rows, lines

    def _spread(self, rows: list[list[str]], lines: np.ndarray) -> np.ndarray:
        """The lines of rows among which some quoted cell runs over several."""
        extra = np.array([len(re.findall(r"\r\n?|\n", " ".join(row))) for row in rows])
        lines = lines + np.cumsum(extra) - extra
        looks_like_row = re.compile(rf"[\r\n]\s*\d+\s*[{self.header.delimiter}]\s*[+-]?\d")
        for at in np.flatnonzero(extra):
            if any(map(looks_like_row.search, rows[at])):
                raise ValueError(
                    f"{self.name}, line {lines[at]}: a quotation mark is left open, and hides "
                    "the rows below it"
                )
        return lines

    def _tidy(self, row: list[str], line: int) -> bool:
        """Whether the row holds a run. If so, it is made as wide as the header."""
        header, width, size = self.header, len(self.header.cells), len(row)
        run = row[self._needed[0]].strip() if self._needed[0] < size else ""
        if not run[:1].isdigit() and self._is_decoration(row):
            return False
        overfull = size > width and any(cell.strip(" \t\0\x1a") for cell in row[width:])
        # Between runs of white space, there is no telling which cell was left out.
        if overfull or (header.delimiter == " " and 1 < size < width):
            hint = ": is a decimal comma, or a comma in a text, not quoted?"
            raise ValueError(
                f"{self.name}, line {line}: there are {size} cells, but the header has {width}, "
                f"in {quoted(header.delimiter.join(row))}{hint if header.delimiter == ',' else ''}"
            )
        row.extend([""] * (width - size))
        return True

    def _holds_units(self, row: list[str]) -> bool:
        return not any(_STARTS_NUMBER.match(row[at]) for at in self._needed if at < len(row))

    def _is_decoration(self, row: list[str]) -> bool:
        """An empty row, a rule, a comment, or the header again where files were joined."""
        delimiter = self.header.delimiter
        if all(_RULE_OR_BLANK.fullmatch(row[at]) for at in self._needed if at < len(row)):
            return len(row) > min(self._needed) or not any(map(str.isdigit, "".join(row)))
        cells, known = list(map(loose, header_cells(row, delimiter))), self.header.cells
        if all(loose(known[at]) in cells for at in self._needed):
            # A second header in another order must not pass for a comment.
            return cells == list(map(loose, known))
        return row[0].lstrip().startswith("#")


def _lines(text: IO[str], name: str) -> Iterator[list[str]]:
    """The file's lines, in batches. One with no end is refused before it fills the memory."""
    each = iter(functools.partial(text.readline, HEAD_BYTES), "")
    while lines := list(itertools.islice(each, _CHUNK_ROWS)):
        if max(map(len, lines)) == HEAD_BYTES:
            raise ValueError(f"{name} has a line of over {HEAD_BYTES:,} characters, the limit")
        yield lines


def _join(rows: list[list[str]], position: int) -> str:
    joined = "\n".join(map(operator.itemgetter(position), rows))
    if joined.count("\n") < len(rows):
        return joined
    return "\n".join(row[position].replace("\n", "\r") for row in rows)


def _check_file(path: str) -> None:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{path} is not a regular file")
    if status.st_size > MOST_BYTES:
        raise ValueError(
            f"{path} has {status.st_size:,} bytes, over the limit of {MOST_BYTES / 2**30:g} GiB: "
            "keep only the columns that are needed"
        )


def _as_csv(role: str, table: Any) -> bytes:
    columns = {name: np.ravel(table[name]).tolist() for name in list(table.keys())}
    if len(set(map(len, columns.values()))) > 1:
        lengths = {name: len(column) for name, column in columns.items()}
        raise ValueError(f"the columns of {role} must be of one length, got {lengths}")
    text = io.StringIO()
    csv.writer(text).writerows(itertools.chain([columns], zip(*columns.values(), strict=True)))
    return text.getvalue().encode()
