"""A table of times and values, as people and their programs save it."""

import csv
import itertools
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from wgstokes.support import limits
from wgstokes.support.text import as_text, as_utf8

_LINES_FOR_SEPARATOR = 2000  # at each end of a file; reading all of it five ways would be slow
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eEdD][+-]?\d+)?")
_MISSING = re.compile(
    r"|[+-]?(nan|inf|infinity|na|n/a|null|none)|[-?]+|#[a-z/0]+[!?]?", re.IGNORECASE
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # a thousand and more, or one and a bit?
# A spreadsheet's errors begin with # too.
_COMMENT = re.compile(r"(^|\s)(#(?!N/A|[A-Z/0]+[!?])|%|//|!).*")
_TIME = re.compile(r"(t|time|zeit|temps|tiempo|tempo)(\W|_|$)", re.IGNORECASE)
_ODD_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\xa0": " ", "\u202f": " "})


@dataclass(frozen=True)
class Table:
    """Times and values, (rows,), with the name that an error gives each row.

    Attributes:
        is_closed: Whether the last row is known to end the period.
        is_simvascular: Whether it is in SimVascular's format, in which an inflow is negative.
    """

    times: np.ndarray
    values: np.ndarray
    places: list[str]
    is_closed: bool = False
    is_simvascular: bool = False


def read_table(path: Path, column: str | int | None = None) -> Table:
    """The two columns of a text file, or the time and one more, without titles and comments."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no table {path}")
    data = limits.read_bytes(path, limits.TABLE_BYTES, "a table")
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook; save its sheet as CSV")
    text = as_text(as_utf8(data).replace(b"\t", b" \v")).translate(_ODD_SIGNS)
    lines = {
        number: _COMMENT.sub("", line).strip(" ") for number, line in enumerate(text.split("\n"), 1)
    }
    try:
        separator = _separator(lines)
        rows = _rows(lines, separator)
        if column is None:
            rows = _body(_without_remarks(rows))
        else:
            uncommented = {n: line.lstrip("#%/! ") for n, line in enumerate(text.split("\n"), 1)}
            rows = _body(_with_column(rows, _rows(uncommented, separator), column, path))
    except csv.Error as error:
        raise ValueError(f"{path} is no table ({error}); save it as plain text") from None
    places = [f"line {number} of {path}" for number in rows]
    cells = list(rows.values())
    is_counted = bool(cells) and _is_count(cells, path)
    is_simvascular = path.suffix.lower() == ".flow" or (is_counted and len(cells[0]) == 2)
    cells = cells[is_counted:]
    places = places[is_counted:]
    if len(cells) < 2:
        raise ValueError(f"{path} has no table; it needs two or more lines with a time and a value")
    for row, place in zip(cells, places, strict=True):
        _check_row(row, place)
    mark = _decimal_mark(cells, places)
    numbers = [
        [_value(cell, mark, place) for cell in row]
        for row, place in zip(cells, places, strict=True)
    ]
    times, values = np.transpose(numbers)
    return Table(times, values, places, is_counted or is_simvascular, is_simvascular)


def _separator(lines: dict[int, str]) -> str:
    """The one that finds the most pairs of numbers, or else the most numbers."""
    ends = (iter(lines.items()), reversed(lines.items()))
    sample = dict(item for end in ends for item in itertools.islice(end, _LINES_FOR_SEPARATOR))

    def found(separator: str) -> tuple[int, int]:
        counts = [len(_numbers(cells)) for cells in _rows(sample, separator).values()]
        return sum(count > 1 for count in counts), sum(counts)

    return max((";", "|", "\v", " ", ","), key=found)


def _rows(lines: dict[int, str], separator: str) -> dict[int, list[str]]:
    """The cells of each line that has any, without empty ones at its end."""
    rows = {}
    for number, line in lines.items():
        if separator == " ":
            cells = [cell.rstrip(",") for cell in line.split()]
        else:
            cells = next(
                csv.reader([line.replace("\0", "")], delimiter=separator, skipinitialspace=True), []
            )
        cells = [cell.strip().strip("\"'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows[number] = cells
    return rows


def _numbers(cells: list[str]) -> list[str]:
    return [cell for cell in cells if _NUMBER.fullmatch(cell)]


def _without_remarks(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """Without columns that are empty or hold only words, wherever a row has two numbers."""
    data = [cells for cells in rows.values() if len(_numbers(cells)) > 1]
    used = sorted({c for cells in data for c, cell in enumerate(cells) if _NUMBER.match(cell)})
    kept = {number: [cells[c] for c in used if c < len(cells)] for number, cells in rows.items()}
    return {number: cells for number, cells in kept.items() if any(cells)} if used else rows


def _with_column(
    rows: dict[int, list[str]], lines: dict[int, list[str]], column: str | int, path: Path
) -> dict[int, list[str]]:
    """The time and one column of each row. A header may be in any `lines`, comments included."""
    data = [n for n, cells in rows.items() if len(_numbers(cells)) > 1 and _is_row(cells, False)]
    data = data or [n for n, cells in rows.items() if len(_numbers(cells)) > 1]
    if not data:
        return {}
    width = max(len(rows[number]) for number in data)
    headers = [cells for n, cells in lines.items() if n < data[0] and len(cells) == width]
    headers = [cells for cells in headers if not all(map(_MISSING.fullmatch, cells))]
    times = [i for cells in headers for i, cell in enumerate(cells) if _TIME.match(cell)]
    time = times[0] if times else 0
    if isinstance(column, str):
        column = _named_column(headers, column, path)
    if not 0 <= column < width or column == time:
        raise ValueError(
            f"{path} has {width} columns, with the time in column {time}, so it has no values in "
            f"column {column}; they are counted from 0"
        )
    # A row before the first whole one may have a gap, which must be reported.
    first = min([data[0], *(n for n, c in rows.items() if len(c) > 1 and _is_row(c, False))])
    padded = {n: cells + [""] * width for n, cells in rows.items() if n >= first}
    return {number: [cells[time], cells[column]] for number, cells in padded.items()}


def _named_column(headers: list[list[str]], name: str, path: Path) -> int:
    for plain in (str, str.casefold):
        wanted = plain(unicodedata.normalize("NFC", name.strip()))
        found = {
            number
            for cells in headers
            for number, cell in enumerate(cells)
            if plain(unicodedata.normalize("NFC", cell)) == wanted
        }
        if len(found) == 1:
            return found.pop()
    names = ", ".join(map(repr, headers[0])) if headers else "no header that fits its numbers"
    raise ValueError(
        f"{path} has no one column {name!r}; it has {names}, so give one of those, or a number"
    )


def _body(rows: dict[int, list[str]]) -> dict[int, list[str]]:
    """The rows from the first of numbers, without lines of words. The time comes first."""
    body: dict[int, list[str]] = {}
    header: list[str] = []
    for number, cells in rows.items():
        if _is_row(cells, follows_rows=bool(body)):
            body[number] = cells
            continue
        if len(body) == 1 and len(*body.values()) == 1:  # that was a title, such as a year
            body.clear()
        if not body and any(map(_TIME.match, cells)):
            header = cells
    if [bool(_TIME.match(cell)) for cell in header] == [False, True]:
        return {number: cells[::-1] for number, cells in body.items()}
    return body


def _is_row(cells: list[str], follows_rows: bool) -> bool:
    """Whether a line is meant as a row, even a faulty one, and not as a title or a header."""
    numeric = [bool(_NUMBER.match(cell)) for cell in cells]
    missing = [bool(_MISSING.fullmatch(cell)) for cell in cells]
    if all(missing):
        return any(cell.strip("-") for cell in cells)  # dashes alone are a rule under a header
    if follows_rows:
        return numeric[0] or bool(_numbers(cells))
    ends_in_digit = [cell[-1:].isdigit() for cell in cells]
    return bool(_numbers(cells)) and all(
        map(any, zip(numeric, missing, ends_in_digit, strict=True))
    )


def _is_count(cells: list[list[str]], path: Path) -> bool:
    """Whether the first row gives the number of the others, and perhaps that of Fourier modes."""
    if not all(cell.isdecimal() for cell in cells[0]) or not 1 < int(cells[0][0]) == len(cells) - 1:
        return False
    in_order = _NUMBER.fullmatch(cells[1][0]) and _value(
        cells[1][0].replace(",", "."), ".", str(path)
    ) > int(cells[0][0])
    return len(cells[0]) == 1 or path.suffix.lower() == ".flow" or not in_order


def _check_row(cells: list[str], place: str) -> None:
    if len(cells) > 2:
        raise ValueError(
            f"{place} has {len(cells)} columns, which is ambiguous; choose one with column=, or "
            "keep only the time and the value, and put a semicolon between them if they have "
            "decimal commas"
        )
    for cell, word in zip([*cells, ""], ("time", "value"), strict=False):
        if _MISSING.fullmatch(cell):
            raise ValueError(
                f"{place} has a gap in place of its {word}; fill it, or delete the line"
            )
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"{place} has {cell!r} as its {word}; write a plain number")


def _decimal_mark(cells: list[list[str]], places: list[str]) -> str:
    marked = [
        (cell, place)
        for row, place in zip(cells, places, strict=True)
        for cell in row
        if {*cell} & {*".,"}
    ]
    for cell, _ in marked:
        if "," in cell and "." in cell:  # the other one groups thousands
            return max(",.", key=cell.rindex)
    commas, points = ([pair for pair in marked if mark in pair[0]] for mark in ",.")
    if commas and (points or all(_GROUPED.fullmatch(cell) for cell, _ in commas)):
        cell, place = min(commas, points or commas, key=len)[0]
        raise ValueError(
            f"{cell!r} in {place} is ambiguous, as its mark may group thousands or begin the "
            "decimals; write all numbers with a decimal point and no other mark"
        )
    return "," if commas else "."


def _value(cell: str, mark: str, place: str) -> float:
    whole, *decimals = cell.split(mark)
    first, *groups = whole.split("," if mark == "." else ".")
    try:
        if any(len(group) != 3 for group in groups):
            raise ValueError
        return float(".".join(["".join([first, *groups]), *decimals]).lower().replace("d", "e"))
    except ValueError:
        raise ValueError(f"{place} has {cell!r}, which is no number; correct it") from None
