"""Tables with named columns, in an SQLite database or exported from one as text."""

import csv
import math
import re
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ebleak.errors import EbleakError, Setting
from ebleak.formats.columns import parse_number
from ebleak.formats.faults import reading
from ebleak.text import plain, read_text

Cell = float | str | None
# A row's cells, by the names of their columns in lower case.
Record = dict[str, Cell]

_EMPTY = ("", "nan", "none", "null", "na", "n/a", "--")
_BOOLEANS = {"true": 1.0, "false": 0.0}
_RULE = re.compile(r"[-+=|:,;\s]*")


def is_database(path: Path) -> bool:
    """Say whether a file begins as an SQLite database does."""
    try:
        with path.open("rb") as stream:
            return stream.read(15) == b"SQLite format 3"
    except OSError:
        return False


def _name(heading: str) -> str:
    """Return a column's name in lower case, less any unit in brackets."""
    bare = re.sub(r"\[.*?\]|\(.*?\)", "", heading).strip().lower()
    return re.sub(r"\W+", "_", bare).strip("_").replace("centre", "center")


def _cells(line: str, mark: str) -> list[str]:
    """Split a line at a mark that is not within quotes."""
    if mark == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def _cell(text: str) -> Cell:
    if text.lower() in _EMPTY:
        return None
    # A comma before three digits may mark thousands or decimals, so that is no number.
    number = None if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text) else parse_number(text)
    return _BOOLEANS.get(text.lower(), text) if number is None else number


def _heading(lines: list[str], wanted: Collection[str]) -> tuple[int, str, list[str]] | None:
    """Return the number of the line that names the columns, the mark between them, and the names.

    A title or a comment may name a column too, so the last line that names the most is taken.
    """
    found, most = None, 1
    for number, line in enumerate(lines[:500], 1):
        bare = re.sub(r"\[.*?\]|\(.*?\)", "", line).strip(" ").lstrip("#")
        mark = max(";\t|,", key=bare.count) if re.search(r"[;\t|,]", bare) else " "
        names = [_name(cell) for cell in _cells(bare, mark)]
        if (count := len(set(names) & set(wanted))) >= most:
            found, most = (number, mark, names), count
    return found


def _parse(text: str, label: str, wanted: Collection[str]) -> tuple[list[str], list[list[Cell]]]:
    """Return the names and the rows of a table in text."""
    lines = plain(text).split("\n")
    if (heading := _heading(lines, wanted)) is None:
        raise EbleakError(
            f"no line of {label} names its columns. Begin it with one, such as {','.join(wanted)}."
        )
    first, mark, names = heading
    rows = []
    for number, line in enumerate(lines[first:], first + 1):
        if line.lstrip().startswith("#") or _RULE.fullmatch(line):
            continue
        cells = _cells(line, mark)
        if list(map(_name, cells)) == names:  # Exports that are joined repeat their heading.
            continue
        while len(cells) > len(names) and not cells[-1]:
            cells.pop()
        if len(cells) != len(names) and (len(cells) > len(names) or any(names[len(cells) :])):
            raise EbleakError(
                f"line {number} of {label} has {len(cells)} values, and line {first} names "
                f"{len(names)} columns. Give one value for each, and quote any that holds a "
                f"{mark!r}."
            )
        rows.append([*map(_cell, cells), *[None] * (len(names) - len(cells))])
    return names, rows


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _best_table(database: sqlite3.Connection, wanted: Collection[str]) -> str:
    """Return the name of the first table that has the most of the wanted columns."""

    def count(table: str) -> int:
        columns = database.execute(f"PRAGMA table_info({_quoted(table)})")
        return sum(_name(column[1]) in wanted for column in columns)

    tables = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
    return max((name for (name,) in tables), key=count, default="sqlite_master")


@contextmanager
def _opened(path: Path, what: str, wanted: Collection[str]) -> Iterator[sqlite3.Connection]:
    """Open a database for reading only, or make one in memory of a table in text."""
    label = f"the {what} {path}"
    if is_database(path):
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as database:
            yield database
        return
    with reading(path, what, "an SQLite database or text"):
        try:
            names, rows = _parse(read_text(path, what), label, wanted)
        except csv.Error as error:
            raise ValueError from error
    if twice := next((name for name in names if name and names.count(name) > 1), None):
        raise EbleakError(f"{label} has two columns named {twice}. Remove one.")
    columns = ", ".join(_quoted(name or f"unnamed {n}") for n, name in enumerate(names))
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE exported ({columns})")
        database.executemany(f"INSERT INTO exported VALUES ({','.join('?' * len(names))})", rows)
        yield database


def read_records(
    path: Path, what: str, wanted: Collection[str], where: str | None, setting: Setting
) -> list[Record]:
    """Return the rows of the table that has the `wanted` columns, or the most of them.

    `where` is a condition in SQL that they must meet, which the user gave as `setting`.
    """
    label = f"the {what} {path}"
    try:
        with _opened(path, what, wanted) as database:
            query = f"SELECT * FROM {_quoted(_best_table(database, wanted))}"
            cursor = database.execute(query)
            names = [_name(column[0]) for column in cursor.description]
            try:
                cursor = database.execute(f"{query} WHERE ({where})") if where else cursor
            except (sqlite3.OperationalError, sqlite3.ProgrammingError) as error:
                raise EbleakError(
                    setting,
                    f" cannot be applied to {label}: {error}. Write a condition in SQL, with text "
                    f"in single quotes. The columns are {', '.join(names)}.",
                ) from None
            records = [dict(zip(names, row, strict=True)) for row in cursor]
    except sqlite3.Error as error:
        raise EbleakError(f"cannot read {label}: {error}. Copy or write it again.") from None
    if not records and where:
        raise EbleakError(f"no row of {label} meets ", setting, f" {where!r}. Loosen that.")
    if not records:
        raise EbleakError(f"{label} has no rows. Check that it is the right file.")
    return records


def number_in(record: Record, column: str, label: str) -> float | None:
    """Return the number in a cell, or None if the cell is empty."""
    cell = record[column]
    value = _cell(cell.strip()) if isinstance(cell, str) else cell
    if value is None or (isinstance(value, int | float) and math.isnan(value)):
        return None
    if not isinstance(value, int | float) or math.isinf(value):
        raise EbleakError(
            f"{label} has {cell!r:.40} in its column {column}. Give a plain number, with a point "
            "for decimals and no unit or thousands mark."
        )
    return float(value)
