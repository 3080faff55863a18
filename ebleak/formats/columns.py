"""Columns of numbers in text, as programs, spreadsheets and people write them."""

import re

import numpy as np

from ebleak.errors import EbleakError
from ebleak.geometry.grid import Array
from ebleak.text import plain

# A spreadsheet's errors begin as comments do.
_COMMENT = re.compile(r"(?:^|\s)#(?!DIV/0!|N/A|VALUE!|REF!|NUM!|NULL!|NAME\?)")


def _fields(line: str) -> list[str]:
    """Split a line at semicolons, tabs, commas or spaces: the first of them that it has."""
    # Words in quotes may hold any of those.
    line = re.sub(r'"[^"\d]*[^\W\d][^"]*"', lambda x: re.sub(r"[;,\s]+", "_", x[0]), line)
    mark = next((mark for mark in ";\t," if mark in line), None)
    fields = [field.strip().strip("\"'").strip() for field in line.split(mark)]
    if mark == "\t":  # Tabs also serve to align columns.
        fields = [part for field in fields for part in field.split()]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def parse_number(field: str) -> float | None:
    """Return the number in a field, with a point or a comma for decimals, or else None."""
    text = field.replace(",", ".")
    try:
        return float(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text))
    except ValueError:
        return None


def _text_columns(lines: list[list[str]]) -> tuple[int, set[int]]:
    """Return the width of a table's last rows, and the columns that hold words in all of them."""
    rows = [row for row in lines if any(parse_number(field) is not None for field in row)][-20:]
    rows = [row for row in rows if len(row) == len(rows[-1])]
    if len(rows) < 2:
        return 0, set()
    # A cell that begins as a number does, such as "80 GHz", is a bad number and no word.
    words = [
        {n for n, x in enumerate(row) if parse_number(x) is None and not re.match(r"[-+.#\d]", x)}
        for row in rows
    ]
    return len(rows[-1]), set.intersection(*words)


def _names(heading: list[str], width: int) -> list[str]:
    """Return the words of the last line that has one for each column, with any units."""
    for line in heading[::-1]:
        words = _fields(line.strip())
        if len(words) != width:
            words = re.findall(r"[^\s\[(]+(?:\s*\[.*?\]|\s*\(.*?\))?", line)
        if len(words) == width:
            return words
    return [""] * width


def named_columns(text: str, label: str) -> tuple[list[str], list[str], Array]:
    """Return the lines above the numbers, any names of the columns, and the numbers.

    Columns of words are left out.
    """
    lines = plain(text).splitlines()
    cells = [_fields(_COMMENT.split(line)[0]) for line in lines]
    width, words = _text_columns(cells)
    heading: list[str] = []
    rows: list[list[float]] = []
    for count, (line, fields) in enumerate(zip(lines, cells, strict=True), 1):
        is_wide = len(fields) == width
        if is_wide:
            fields = [field for n, field in enumerate(fields) if n not in words]
        numbers = [number for number in map(parse_number, fields) if number is not None]
        # A first row with one bad cell is no heading.
        is_row = fields and (
            parse_number(fields[0]) is not None or 0 < len(numbers) == len(fields) - 1
        )
        if not rows and not is_row:
            heading += [line.strip().lstrip("#")] if line.strip(" \t,;#") else []
        elif fields:
            ragged = (bool(rows) and len(fields) != len(rows[0])) or (words and not is_wide)
            grouped = any(re.fullmatch(r"[1-9]\d{0,2},\d{3}", field) for field in fields)
            if ragged or grouped or len(numbers) != len(fields) or not np.isfinite(numbers).all():
                raise EbleakError(
                    f"line {count} of {label} is {line.strip()[:60]!r}. Give every row the same "
                    "number of finite numbers, with a point for decimals and no thousands mark."
                )
            rows.append(numbers)
    count = len(rows[0]) if rows else 0
    names = [name for n, name in enumerate(_names(heading, count + len(words))) if n not in words]
    return heading, names, np.array(rows).reshape(len(rows), count)


def parse_columns(text: str, label: str) -> tuple[list[str], Array]:
    """Return the lines above the numbers, and the numbers."""
    heading, _, rows = named_columns(text, label)
    return heading, rows
