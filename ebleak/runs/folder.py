"""A run's folder: whose it is, and that only one job uses it at a time."""

import contextlib
import errno
import fcntl
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ebleak.config.load import dump_config, parse_settings
from ebleak.config.schema import Config
from ebleak.errors import EbleakError
from ebleak.formats.atomic import PARTIAL_PREFIX, write_text
from ebleak.formats.products import DamagedError, as_text, read_product
from ebleak.text import read_text

CONFIG, LOCK, LOG, PRODUCTS = "config.toml", ".ebleak-lock", "run.log", "products"
RESULTS, SUMMARY, REPORT, FIGURES = "results.h5", "summary.json", "report.html", "figures"
SCHEDULE, TABLE = "schedule.txt", "sigma_r"
OUTPUTS = (SUMMARY, RESULTS, REPORT, f"{TABLE}.csv", f"{TABLE}.tex")


def _stored_config(folder: Path, model: type[Config]) -> Config:
    """Return the settings of the folder's results, or of its config if it has none yet."""
    try:
        text = as_text(read_product(folder / RESULTS)["config"])
    except DamagedError:
        text = read_text(folder / CONFIG, "config")
    return parse_settings(model, text, folder / CONFIG)


def _differences(old: Any, new: Any, key: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield key


def _conflict(folder: Path, config: Config, schedule: str | None) -> str:
    """Say what the folder holds that this run would replace, if anything."""
    if not (folder / PRODUCTS).is_dir():
        taken = (*OUTPUTS, CONFIG, LOG, FIGURES, SCHEDULE)
        clashes = [name for name in taken if (folder / name).exists()]
        return f"files that a run would replace ({', '.join(clashes)})" if clashes else ""
    own = () if (folder / PRODUCTS).is_symlink() else (folder / PRODUCTS).iterdir()
    if not any((folder / name).exists() for name in (CONFIG, RESULTS)) and not any(own):
        return ""  # A job died before it had written anything.
    try:
        stored = _stored_config(folder, type(config))
    except EbleakError:
        return f"a run whose {CONFIG} cannot be read"
    differences = _differences(stored.model_dump(), config.model_dump())
    harmless = ["study.memory_gb", "output.figures", "resolvent.coarse_modes"]
    if {stored.filters.route, config.filters.route} == {"auto", "factors"}:
        harmless.append(
            "filters.route"
        )  # They share their products, and each has been the default.
    changed = [key for key in differences if key not in harmless]
    copy = folder / SCHEDULE
    if schedule is not None and copy.exists() and read_text(copy, "schedule") != schedule:
        changed.append("the schedule")
    return f"another run, which differs in {', '.join(changed)}" if changed else ""


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a lock that the system releases when this process ends, however it ends."""
    with (folder / LOCK).open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise EbleakError(
                    f"another job is running in {folder}. Wait for it, or choose another --out."
                ) from None
            print(f"warning: {folder} takes no locks, so a second job there would go unnoticed")
        yield


def _unusable(folder: Path, error: OSError) -> EbleakError:
    return EbleakError(f"cannot use {folder} for the run: {error.strerror}. Choose another --out.")


@contextlib.contextmanager
def claim_shared(folder: Path) -> Iterator[None]:
    """Lock a folder whose products are to serve the runs in its subfolders."""
    with contextlib.ExitStack() as stack:
        try:
            (folder / PRODUCTS).mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder))
        except OSError as error:
            raise _unusable(folder, error) from error
        yield


@contextlib.contextmanager
def claim(
    folder: Path, config: Config, figure_files: Sequence[str], *, overwrite: bool, shared: bool
) -> Iterator[None]:
    """Lock a folder for a run, which may be new, resumed or, with `overwrite`, a replacement.

    If `shared`, its products are a link to those of the folder above.
    """
    given = Path(config.schedule.file) if config.schedule.file else None
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder))
            conflict = _conflict(folder, config, read_text(given, "schedule") if given else None)
            if conflict and not overwrite:
                raise EbleakError(
                    f"{folder} holds {conflict}. Choose another --out, or add --overwrite, which "
                    "replaces the results and reuses the stages that did not change."
                )
            if shared and not (folder / PRODUCTS).exists():
                (folder / PRODUCTS).symlink_to(Path("..", PRODUCTS))
            (folder / PRODUCTS).mkdir(exist_ok=True)
            stale = [*folder.glob(f"{PARTIAL_PREFIX}*"), *folder.glob(f"*/{PARTIAL_PREFIX}*")]
            if conflict:  # Old results must not stand beside the new config.
                stale += [folder / name for name in OUTPUTS]
                stale += [folder / FIGURES / name for name in figure_files]
            for path in stale:
                path.unlink(missing_ok=True)
        except OSError as error:
            raise _unusable(folder, error) from error
        write_text(folder / CONFIG, dump_config(config))
        yield
