"""A kernel as a table of numbers, however a spreadsheet, a script or a person saved it."""

import codecs
import csv
import re
from itertools import dropwhile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from invgd.io.limits import Limit

EXTENSIONS = (".txt", ".csv", ".tsv", ".dat")

#: The cells of each line, by line number.
Rows = dict[int, list[str]]

_BYTES_PER_VALUE = 64
# Neither a spreadsheet's `#DIV/0!` nor the sign in `5 %` starts a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*|//.*|^\s*%.*|%\s*[^\W\d].*")
_WORD = re.compile(r"[^\s,;|\"']+")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_LOOKS_NUMERIC = re.compile(r"[-+]?([.,]?\d[\d.,e+-]*|nan?|n/a|null|inf)", re.IGNORECASE)
# Brackets come from printed arrays; the rest from word processors and DOS.
_PLAIN = str.maketrans("[]\xa0\u202f\x1a\ufeff−–", "      --")


def read_table(path: Path, limit: Limit) -> NDArray:
    if path.stat().st_size > max(limit.pixels * _BYTES_PER_VALUE, 2**16):
        limit.check([path.stat().st_size // _BYTES_PER_VALUE + 1])
    table = parse_table(_decode(path.read_bytes()))
    limit.check(table.shape)
    return table


def format_table(kernel: NDArray, path: Path) -> bytes:
    """Text that reads back to the same values."""
    delimiter = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), " ")
    rows = np.atleast_2d(kernel).tolist()
    return "".join(delimiter.join(map(repr, row)) + "\n" for row in rows).encode()


def parse_table(text: str) -> NDArray:
    lines = _data_lines(text)
    if not lines:
        raise ValueError("it holds no table of numbers")
    delimiter = _delimiter(list(lines.values()))
    rows = _without_margins({n: _cells(line, delimiter) for n, line in lines.items()})
    _require_rectangle(rows)
    _require_one_reading(rows, delimiter)
    table = np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows.values()])
    _require_no_labels(table, min(rows))
    return table


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # Code pages agree on digits.
    if "\0" in text:
        raise ValueError("it is neither text nor an image in a known format")
    return text


def _data_lines(text: str) -> dict[int, str]:
    """The lines that hold something, from the first one that is not a title."""
    bare = (_COMMENT.sub("", line) for line in text.translate(_PLAIN).splitlines())
    lines = {number: line for number, line in enumerate(bare, start=1) if _WORD.search(line)}
    width = len(_WORD.findall(lines[max(lines)])) if lines else 0
    return dict(dropwhile(lambda item: _is_title(item[1], width), lines.items()))


def _is_title(line: str, width: int) -> bool:
    """A row with a typing mistake or a stray word must be reported, not skipped as a title."""
    words = _WORD.findall(line)
    numbers = sum(bool(_LOOKS_NUMERIC.fullmatch(word)) for word in words)
    if len(words) == 1:
        return not numbers and not words[0][0].isdigit()
    starts_with_word = words[0].rstrip(":=").isalpha() and not _LOOKS_NUMERIC.fullmatch(words[0])
    is_full_row = numbers >= width > 1 or (len(words) == width and len(words[0]) == 1)
    return numbers < len(words) / 2 or (starts_with_word and not is_full_row)


def _delimiter(lines: list[str]) -> str | None:
    """`None` stands for any white space."""
    text = "\n".join(line.strip().rstrip(";") for line in lines)
    unquoted = re.sub('"[^"]*"', "0", text)
    for delimiter in ";|":
        if delimiter in unquoted:
            return delimiter
    # Commas are decimal marks if white space alone separates some of the numbers.
    if "," in unquoted and not re.search(r"\d[ \t]+[-+\d]", unquoted):
        return ","
    return "\t" if "\t" in text and " " not in text else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip().rstrip(";")
    if delimiter is None:
        cells = line.split()
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_margins(rows: Rows) -> Rows:
    """A table that did not start in a spreadsheet's first column has empty cells to its left."""
    margin = min(next((i for i, cell in enumerate(row) if cell), 0) for row in rows.values())
    return {number: row[margin:] for number, row in rows.items()}


def _require_rectangle(rows: Rows) -> None:
    first = min(rows)
    for number, row in rows.items():
        for column, cell in enumerate(row, start=1):
            if not _NUMBER.fullmatch(cell):
                what = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
                raise ValueError(f"line {number}, column {column}: {what}")
        if len(row) != len(rows[first]):
            raise ValueError(
                f"line {number} has {len(row)} values, but line {first} has {len(rows[first])}"
            )


def _require_one_reading(rows: Rows, delimiter: str | None) -> None:
    """Refuse commas and points that could be read in two ways."""
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    commas, points = ([pair for pair in cells if mark in pair[1]] for mark in ",.")
    if commas and points:
        raise ValueError(
            f"line {commas[0][0]} has {commas[0][1]:.40} and "
            f"line {points[0][0]} has {points[0][1]:.40}; "
            "use one decimal mark, and no thousands separator"
        )
    marked = commas or (points if delimiter == ";" else [])
    grouped = all(re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in marked)
    if marked and grouped and len(marked) < len(cells):
        raise ValueError(
            f"line {marked[0][0]}: {marked[0][1]} may be a fraction or have a thousands "
            "separator; save the numbers without separators, or with more decimals"
        )
    if delimiter == "," and all(len(row) == 2 and row[1].isdigit() for row in rows.values()):
        left, right = zip(*rows.values(), strict=True)
        if set(left) <= {"0", "-0"} or any(re.match(r"0\d", cell) for cell in right):
            raise ValueError(
                f"line {min(rows)}: {left[0]:.40},{right[0]:.40} may be one number or two; "
                "use a decimal point, or semicolons between columns"
            )


def _require_no_labels(table: NDArray, first_line: int) -> None:
    """pandas numbers the columns and rows unless it is told not to."""
    for labels, where in ((table[0], f"line {first_line}"), (table[:, 0], "the first column")):
        counts_up = labels[0] in (0, 1) and len(labels) > 2 and (np.diff(labels) == 1).all()
        # A kernel of whole numbers may well start with 1, 2, 3.
        if counts_up and min(table.shape) > 1 and (labels[0] == 0 or (table % 1).any()):
            raise ValueError(f"{where} counts up like a row of labels; save the values alone")
