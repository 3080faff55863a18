"""The Simons Observatory's tables: sotodlib's obsdb, and the database of its atomic maps.

In an obsdb, `timestamp` is the start in Unix time, `duration` is in seconds and the angles are in
degrees. The azimuth runs from az_center - az_throw to az_center + az_throw. `roll_center` is
sotodlib's roll, which is minus a small-aperture telescope's boresight encoder.

The atomic maps have a row for each observation, wafer, band and split. Its `total_weight_qu` is
the sum over pixels of the inverse variance of Q and U, and so the sum over samples too.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ebleak.errors import EbleakError, Setting, warn
from ebleak.filetypes import is_file
from ebleak.formats.records import Cell, Record, is_database, number_in, read_records
from ebleak.text import decode

COLUMNS = ("timestamp", "duration", "az_center", "az_throw", "el_center", "roll_center")
WEIGHT_COLUMNS = ("total_weight_qu", "weight")
# sotodlib's map-makers skip shorter observations. A stare's throw is the encoder's jitter.
LEAST_SECONDS, LEAST_THROW_DEG = 120.0, 0.5
# The years 2000 and 2100.
UNIX_TIMES = (9.466848e8, 4.1024448e9)
_TABLE_SUFFIXES = (".csv", ".tsv", ".db", ".sqlite")


@dataclass(frozen=True)
class Observation:
    """One scan at constant elevation, with the table's columns and the weight of all its data."""

    timestamp: float
    duration: float
    az_center: float
    az_throw: float
    el_center: float
    roll_center: float
    weight: float


@dataclass(frozen=True)
class Table:
    """A file, and the condition in SQL that chooses its rows."""

    path: Path
    where: str | None = None


def is_observation_table(path: Path) -> bool:
    """Say whether a source of a matrix is such a table, and no config."""
    if path.suffix.lower() in _TABLE_SUFFIXES or is_database(path):
        return True
    if path.suffix.lower() == ".toml" or not is_file(path):
        return False
    try:
        with path.open("rb") as stream:
            start = decode(stream.read(2**16), "latin-1").lower()
    except (OSError, UnicodeDecodeError):
        return False
    return "timestamp" in start and "throw" in start


def _kept(records: list[Record], keeps: Callable[[Record], bool], which: str) -> list[Record]:
    """Return some observations, and say how many are left out. `which` describes those."""
    kept = list(filter(keeps, records))
    if not kept:
        raise EbleakError(f"there is no observation left without those {which}. Check the table.")
    if len(kept) < len(records):
        print(f"left out {len(records) - len(kept)} observation(s) {which}")
    return kept


def _weight_column(records: list[Record]) -> str | None:
    return next((name for name in WEIGHT_COLUMNS if name in records[0]), None)


def _weight(record: Record, column: str, label: str) -> float:
    if (weight := number_in(record, column, label)) is None:
        warn(f"{label} has rows whose {column} is empty. They count as zero.")
        return 0.0
    if weight < 0:
        raise EbleakError(f"{label} has the {column} {weight:g}. Give inverse variances.")
    return weight


def _of_one_map(records: list[Record], label: str) -> None:
    """Refuse rows that are of several bands or splits, or that repeat one another."""
    for column in ("freq_channel", "split_label"):
        values = sorted({str(record.get(column)) for record in records})
        if len(values) > 1:
            raise EbleakError(
                f"{label} has rows with the {column} {', '.join(values[:8])}, and a matrix is of "
                "one. Choose it, as in ",
                Setting("weights_where"),
                f" \"{column} = '{values[0]}'\".",
            )
    if "wafer" in records[0]:
        rows = Counter(tuple(map(x.get, ("obs_id", "wafer", "ctime"))) for x in records)
        (obs_id, wafer, ctime), count = rows.most_common(1)[0]
        if count > 1 and (obs_id or ctime):
            raise EbleakError(
                f"{label} has {count} rows for the wafer {wafer} in the observation "
                f"{obs_id or ctime}, which would multiply its weight. Keep one."
            )


def _weights_of(observations: list[Record], table: Table, *, is_whole: bool) -> list[float]:
    """Return each observation's weight: the sum of its valid rows, or 0 if it has none.

    `is_whole` says that no observation has been left out on purpose.
    """
    label, wanted = f"the table of weights {table.path}", ("obs_id", *WEIGHT_COLUMNS)
    records = read_records(
        table.path, "table of weights", wanted, table.where, Setting("weights_where")
    )
    if (column := _weight_column(records)) is None:
        raise EbleakError(
            f"{label} has no column {' or '.join(WEIGHT_COLUMNS)}. Give one, with the weight of "
            "all of an observation's data. A mean or a median over pixels is not that."
        )
    by_name = "obs_id" in records[0] and "obs_id" in observations[0]
    time = next((name for name in ("timestamp", "ctime") if name in records[0]), "")
    if not by_name and not time:
        raise EbleakError(
            f"{label} cannot be matched to the observations. Give both tables a column obs_id, or "
            "give this one a column timestamp."
        )
    _of_one_map(records, label)

    def key(record: Record, time_column: str) -> Cell:
        # An atomic map's ctime is the timestamp, rounded down.
        return record["obs_id"] if by_name else (number_in(record, time_column, label) or 0) // 1

    totals: dict[Cell, float] = {}
    for record in records:
        if "valid" not in record or number_in(record, "valid", label) != 0:
            name = key(record, time)
            totals[name] = totals.get(name, 0) + _weight(record, column, label)
    keys = [key(record, "timestamp") for record in observations]
    if is_whole and (unknown := totals.keys() - set(keys)):
        warn(
            f"{label} has weights for {len(unknown)} observation(s) that the other table lacks, "
            f"such as {min(map(str, unknown))!r}. They are left out."
        )
    return [totals.get(name, 0.0) for name in keys]


def _refuse_impossible(observation: Observation, name: str, label: str) -> None:
    rules = {
        "timestamp": (UNIX_TIMES, "Unix time in seconds"),
        "duration": ((0, 2 * 86400), "seconds, up to two days"),
        "az_center": ((-720, 720), "degrees"),
        "az_throw": ((0, 180), "half of the scan's width in degrees, under 180"),
        "el_center": ((1.6, 90), "degrees, and not radians, under 90"),
        "roll_center": ((-360, 360), "degrees"),
    }
    for column, ((least, most), meaning) in rules.items():
        if not least <= (value := getattr(observation, column)) < most:
            raise EbleakError(f"{name} in {label} has the {column} {value:.10g}. Give {meaning}.")


def _refuse_rounded_times(observations: Sequence[Observation], label: str) -> None:
    """Spreadsheets and the format %g keep six digits, which moves a scan by up to 20 degrees."""
    starts = [x.timestamp for x in observations]
    # A table that was made up may well have round times, but seldom ones that are so round.
    if len(starts) > 1 and all(start % 10_000 == 0 for start in starts):
        raise EbleakError(
            f"every timestamp in {label} is a multiple of 10000 s, such as {starts[0]:g}, so they "
            "have been rounded. Export them again with all their digits."
        )


def _chosen(table: Table, weights: Table | None, label: str) -> list[Record]:
    """Return the rows that have weight, each with that as its `weight`."""
    records = read_records(
        table.path, "table of observations", COLUMNS, table.where, Setting("where")
    )
    if missing := [name for name in COLUMNS if name not in records[0]]:
        raise EbleakError(
            f"{label} has no column {', '.join(missing)}. It needs {', '.join(COLUMNS)}."
        )
    if weights:
        found, source = _weights_of(records, weights, is_whole=not table.where), weights.path
    elif column := _weight_column(records):
        found, source = [_weight(record, column, label) for record in records], table.path
    else:
        if "subtype" in records[0] and not table.where:
            records = _kept(records, lambda x: x["subtype"] == "cmb", "whose subtype is not cmb")
        print("with no table of weights, every second of data has the same weight")
        return [record | {"weight": None} for record in records]
    records = [record | {"weight": x} for record, x in zip(records, found, strict=True)]
    return _kept(records, lambda x: bool(x["weight"]), f"with no weight in {source}")


def read_observations(table: Table, weights: Table | None) -> list[Observation]:
    """Return the scans of a table in the order of time, and print what is left out.

    With no weights, an observation's is its duration.
    """
    label = f"the table of observations {table.path}"
    found: dict[object, Observation] = {}
    incomplete, unscanned = [], []
    for record in _chosen(table, weights, label):
        name = str(record.get("obs_id") or f"the observation at {record['timestamp']}")
        cells = [number_in(record, column, label) for column in COLUMNS]
        if len(values := [cell for cell in cells if cell is not None]) < len(COLUMNS):
            incomplete.append(name)
            continue
        observation = Observation(*values, weight=values[1])  # type: ignore[misc]
        if weight := number_in(record, "weight", label):
            observation = replace(observation, weight=weight)
        if 0 <= observation.duration < LEAST_SECONDS or 0 <= observation.az_throw < LEAST_THROW_DEG:
            unscanned.append(name)
            continue
        _refuse_impossible(observation, name, label)
        # An obsdb may repeat an observation for each wafer and band.
        if found.setdefault(name, observation) != observation:
            raise EbleakError(f"{label} has rows for {name} that differ. Keep one of them.")
    if not found:
        raise EbleakError(
            f"{label} holds no scan that has every column, lasts {LEAST_SECONDS:g} s and has an "
            f"az_throw of {LEAST_THROW_DEG:g} degrees. Give seconds and degrees."
        )
    for names, fault in ((incomplete, "have an empty cell"), (unscanned, "are short or stare")):
        if names:
            warn(f"{len(names)} row(s) of {label}, such as {names[0]}, {fault}. They are left out.")
    observations = sorted(found.values(), key=lambda x: x.timestamp)
    _refuse_rounded_times(observations, label)
    return observations
