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


def parse_columns(text: str, label: str) -> tuple[list[str], Array]:
    """Return the lines above the numbers, and the numbers."""
    heading: list[str] = []
    rows: list[list[float]] = []
    for count, line in enumerate(plain(text).splitlines(), 1):
        fields = _fields(_COMMENT.split(line)[0])
        numbers = [number for number in map(parse_number, fields) if number is not None]
        # A first row with one bad cell is no heading.
        is_row = fields and (
            parse_number(fields[0]) is not None or 0 < len(numbers) == len(fields) - 1
        )
        if not rows and not is_row:
            heading += [line.strip().lstrip("#")] if line.strip(" \t,;#") else []
        elif fields:
            ragged = bool(rows) and len(fields) != len(rows[0])
            grouped = any(re.fullmatch(r"[1-9]\d{0,2},\d{3}", field) for field in fields)
            if ragged or grouped or len(numbers) != len(fields) or not np.isfinite(numbers).all():
                raise EbleakError(
                    f"line {count} of {label} is {line.strip()[:60]!r}. Give every row the same "
                    "number of finite numbers, with a point for decimals and no thousands mark."
                )
            rows.append(numbers)
    return heading, np.array(rows).reshape(len(rows), len(rows[0]) if rows else 0)
