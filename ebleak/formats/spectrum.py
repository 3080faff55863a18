"""Text tables of power spectra: a column of multipoles, then C_l in uK^2."""

import re
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.text import read_text

_NAME = re.compile(r"(?:[CN]_?(?:L|ELL)?_?)?(TT|EE|BB|TE|TB|EB)(?![A-Z]).*")
_SCALED = re.compile(r"\bD_?(?:l|ell)(?:\b|_|[TEB]{2})|\(\s*(?:l|ell)\s*\+\s*1\s*\)", re.IGNORECASE)


def _fields(line: str) -> list[str]:
    """Split a line at semicolons, tabs, commas or spaces: the first of them that it has."""
    mark = next((mark for mark in ";\t," if mark in line), None)
    fields = [field.strip().strip("\"'").strip() for field in line.split(mark)]
    if mark == "\t":  # Tabs also serve to align columns.
        fields = [part for field in fields for part in field.split()]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _number(field: str) -> float | None:
    text = field.replace("\N{MINUS SIGN}", "-").replace(",", ".")
    try:
        return float(re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text))
    except ValueError:
        return None


def _parse(text: str, label: str) -> tuple[list[str], Array]:
    """Return the lines above the numbers, and the numbers."""
    heading: list[str] = []
    rows: list[list[float]] = []
    for count, line in enumerate(text.splitlines(), 1):
        fields = _fields(re.split(r"(?:^|\s)#", line)[0])
        numbers = [number for number in map(_number, fields) if number is not None]
        if not rows and (not fields or _number(fields[0]) is None):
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
    if len(rows) < 2 or len(rows[0]) < 2:
        raise EbleakError(f"{label} holds no table. Give rows of a multipole and then C_l in uK^2.")
    return heading, np.array(rows)


def read_spectra(path: Path, what: str, unnamed: dict[int, list[str]]) -> dict[str, Array]:
    """Return a table's spectra by name, each indexed by l up to the table's last multipole.

    A heading names the columns, as in "ell TT EE". Without one, `unnamed` gives the names for
    each number of spectra that is allowed. Rows are interpolated, and the first holds below it.
    """
    label = f"the {what} {path}"
    heading, rows = _parse(read_text(path, what), label)
    if any(_SCALED.search(line) for line in heading):
        raise EbleakError(f"the heading of {label} speaks of D_l. Give C_l in uK^2.")
    ell, count = rows[:, 0], rows.shape[1] - 1
    if ell[0] < 0 or np.any(np.diff(ell) <= 0) or not 2 <= ell[-1] < 1e6:
        raise EbleakError(
            f"the first column of {label} is not a rising list of multipoles. Put them first."
        )
    names = unnamed.get(count)
    for line in heading:
        words = re.findall(r"\w+", re.sub(r"\[.*?\]|\(.*?\)", "", line.upper()))
        stated = [match[1] for match in map(_NAME.fullmatch, words) if match]
        if len(set(stated)) == len(stated) == count:
            names = stated
        elif stated and words[0] in ("L", "ELL", "MULTIPOLE"):
            raise EbleakError(
                f"the heading of {label} names {', '.join(stated)}, but its rows have {count} "
                "value(s) after the multipole. Name each column once."
            )
    if names is None:
        layouts = " or ".join(repr(" ".join(["ell", *names])) for names in unnamed.values())
        raise EbleakError(
            f"{label} has {count + 1} columns. Give it the columns {layouts}, or name each in a "
            "heading."
        )
    columns = dict(zip(names, rows[:, 1:].T, strict=True))
    if any(columns[name].min() < 0 for name in columns.keys() & {"TT", "EE", "BB"}):
        raise EbleakError(f"{label} has negative power. Give a smooth, positive spectrum.")
    every = np.arange(int(ell[-1]) + 1)
    return {name: np.interp(every, ell, column) for name, column in columns.items()}
