"""The folder of an analysis: whether it holds this one, and what must go before it is written."""

import contextlib
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ebleak.config.load import dump_toml, load_toml, validated
from ebleak.errors import EbleakError
from ebleak.inputs.manifest import USUAL_COUNT, Manifest
from ebleak.methods.table import METHODS
from ebleak.report.kinds import ANALYSIS, DIGEST_LINE, LATER_RESULTS, STUDY, simulation_files
from ebleak.runs import folder as layout
from ebleak.runs.job import LOG, PRODUCTS
from ebleak.runs.keys import make_key
from ebleak.runs.veil import veil_file

# The stages whose products hold the data's own maps or spectra, or the sky that is fitted to them.
OF_THE_DATA = ("maps", "crossing", "model", "unevenness", "check")


class _Earlier(NamedTuple):
    """The analysis in a folder: its first line, and its settings."""

    first_line: str
    manifest: Manifest


def settings_of(manifest: Manifest) -> dict[str, Any]:
    """Return a manifest with its defaults, less the keys that a file of bins replaces."""
    replaced = {"spectra": {"bin_width", "ell_min"}} if manifest.spectra.bins else None
    return manifest.model_dump(exclude_none=True, exclude=replaced)


def _earlier(folder: Path) -> _Earlier | None:
    with contextlib.suppress(EbleakError, OSError, ValueError, tomllib.TOMLDecodeError):
        text = (folder / layout.RESOLVED).read_text(encoding="utf-8")
        manifest = validated(Manifest, load_toml(text), layout.RESOLVED)
        return _Earlier(text.partition("\n")[0], manifest)
    return None


def as_begun(manifest: Manifest, folder: Path) -> Manifest:
    """Return a manifest with the counts that its folder was begun with, if those were 256."""
    earlier, runs = _earlier(folder), manifest.simulations
    counts = {
        key: USUAL_COUNT
        for key in ("count", "transfer")
        if earlier
        and getattr(runs, key) is None
        and getattr(earlier.manifest.simulations, key) == USUAL_COUNT
    }
    return manifest.model_copy(update={"simulations": runs.model_copy(update=counts)})


def _kind_in(folder: Path) -> layout.Kind:
    """Return the files of an analysis, with those of any simulations that the folder has."""
    return replace(ANALYSIS, results=[*ANALYSIS.results, *simulation_files(folder)])


def _taken(folder: Path) -> list[str]:
    kind = _kind_in(folder)
    return [name for name in (*kind.results, kind.settings) if (folder / name).exists()]


def _is_compared(folder: Path) -> bool:
    """Say whether the analysis in a folder is one that `compare` put there."""
    earlier = _earlier(folder)
    return bool(earlier and earlier.manifest.compare and earlier.manifest.method == folder.name)


def _conflict(folder: Path, manifest: Manifest, first_line: str) -> str:
    """Say what the folder holds that this analysis would replace, if anything."""
    taken = _taken(folder)
    if earlier := _earlier(folder):
        # Parsed settings are compared, so a key that is newer than the folder is no change.
        changed = list(layout.differences(settings_of(earlier.manifest), settings_of(manifest)))
        if earlier.manifest.blind and "blind" in changed:  # Unblinding loses nothing.
            changed.remove("blind")
        if earlier.first_line != first_line and not changed:
            changed.append("the content of its files")
        if changed:
            return f"another analysis, which differs in {', '.join(changed)}"
        # A release that knew no fit wrote none of these, so they are the user's.
        is_older = "fit" not in earlier.manifest.model_fields_set
        taken = [name for name in taken if is_older and name in LATER_RESULTS]
    return f"files that an analysis would replace ({', '.join(taken[:8])})" if taken else ""


def _conflict_below(folder: Path, manifest: Manifest) -> str:
    """Say the same of the folders that further methods would take."""
    for method in manifest.compare:
        if not _is_compared(folder / method) and _taken(folder / method):
            return f"other results in {method}/, where `compare` puts that method's"
    return ""


def _remove_compared(folder: Path, inputs: list[Path]) -> None:
    """Delete what an earlier `compare` wrote, and any folder that is then empty."""
    for below in filter(_is_compared, (folder / method for method in METHODS)):
        with layout.locked(below):
            for path in (below / name for name in (LOG, *_taken(below))):
                if not layout.is_among(path, inputs):
                    path.unlink(missing_ok=True)
        (below / layout.LOCK).unlink()
        if (below / PRODUCTS).is_symlink():
            (below / PRODUCTS).unlink()
        for path in (below / layout.FIGURES, below / layout.SIMULATIONS, below):
            with contextlib.suppress(OSError):
                path.rmdir()


def _veil_earlier_work(folder: Path) -> None:
    """Veil what an analysis that was not blind has stored of the data."""
    for stage in OF_THE_DATA:
        for path in (folder / PRODUCTS).glob(f"{stage}-*.h5"):
            veil_file(path, by_row=len(path.suffixes) > 1)


def prepare(
    folder: Path,
    manifest: Manifest,
    path: Path,
    digests: Mapping[Path, str],
    *,
    overwrite: bool,
    is_first: bool,
) -> dict[str, str]:
    """Make way for an analysis in a locked folder, and return the texts to write there.

    The manifest was read from `path`, and its files have these `digests`. `is_first` says that the
    folder is not that of a further method.
    """
    contents = make_key("files", sorted(map(str, digests.items()))).digest
    first_line, inputs, earlier = f"{DIGEST_LINE}{contents}.", [path, *digests], _earlier(folder)
    conflict = _conflict(folder, manifest, first_line)
    layout.make_way(
        folder,
        _kind_in(folder),
        conflict=conflict or (_conflict_below(folder, manifest) if is_first else ""),
        overwrite=overwrite,
        inputs=inputs,
        others=[STUDY],
    )
    if overwrite and is_first:
        _remove_compared(folder, inputs)
    if manifest.blind and not (earlier and earlier.manifest.blind):
        (folder / LOG).unlink(missing_ok=True)  # It may quote r.
        if is_first:
            _veil_earlier_work(folder)
    return {layout.RESOLVED: f"{first_line}\n{dump_toml(settings_of(manifest))}"}
