"""Observation matrices in TOAST's layout: CSR, with index stokes * npix + pixel."""

import math
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import healpy as hp
import numpy as np
import scipy.sparse

from ebleak.errors import EbleakError
from ebleak.formats.faults import reading
from ebleak.formats.maps import load_columns
from ebleak.formats.outputs import check_version, new_file
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.stokes import as_qu
from ebleak.limits import check_nside, require_memory
from ebleak.warning import warn

FORMAT_VERSION = 1
_WHAT, _EXPECTED = "observation matrix", "a sparse matrix as TOAST writes it"
_SLICE = re.compile(r"(.+)\.(\d+)\.(\d+)\.(\d+)\.(?:data|indices|indptr)\.npy")
# Peak memory while a matrix is read and cut to its patch, over its size in memory.
_COPIES = 4


def _indices(patch: Patch, stokes: int, order: str) -> Array:
    """Return TOAST's index of each value, shape (pixels, stokes)."""
    pixels = hp.ring2nest(patch.nside, patch.pixels) if order == "NESTED" else patch.pixels
    return pixels[:, None] + 12 * patch.nside**2 * np.arange(stokes)


def _layout(shape: tuple[int, ...], label: str) -> tuple[int, int]:
    """Return the Nside and the number of Stokes parameters that a shape implies."""
    for stokes in (3, 2):
        nside = math.isqrt(shape[0] // (12 * stokes))
        if shape == (12 * stokes * nside**2,) * 2:
            check_nside(nside, label)
            require_memory(48 * shape[0], f"the index of {label}", "Lower Nside")
            return nside, stokes
    raise EbleakError(
        f"{label} has the shape {shape}, which is not that of a HEALPix matrix of I, Q, U or of "
        'Q, U. Make it with Stokes weights of mode "IQU".'
    )


def _is_noise_weighted(matrix: scipy.sparse.csr_array, stokes: int) -> bool:
    """Tell P^T N^-1 F P from R, which is a dimensionless filter and seldom symmetric.

    The former is symmetric, with a diagonal that follows the hits and is twice as large in I as
    in Q and U.
    """
    diagonal = matrix.diagonal().reshape(stokes, -1)
    diagonal = diagonal[:, diagonal[-2:].any(axis=0)]
    polarised = diagonal[-2:].mean(axis=0)
    if not polarised.size or not 0.02 < np.median(polarised) < 1.05:
        return True
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    image = matrix @ probe
    if np.linalg.norm(image - matrix.T @ probe) > 1e-4 * np.linalg.norm(image):
        return False
    doubled = stokes == 3 and np.median(diagonal[0] / polarised) > 1.9
    uneven = np.quantile(polarised, 0.1) < 0.3 * polarised.max()
    return bool(doubled or uneven or polarised.max() > 1.05)


def warn_of_temperature(share: float, label: str) -> None:
    """Warn if the block that takes I to Q and U has a norm of this share of theirs."""
    if share > 1e-4:
        warn(
            f"{label} also leaks temperature into Q and U, at {share:.1e} of its Q and U block. "
            "ebleak removes the leakage of E alone."
        )


def flip_u(rows: scipy.sparse.csr_array) -> None:
    """Change the convention of rows of whole pixels, with Q and U side by side, in place."""
    of_row = np.repeat(np.arange(rows.shape[0]) % 2 == 1, np.diff(rows.indptr))
    rows.data[of_row != (rows.indices % 2 == 1)] *= -1


@dataclass(frozen=True, eq=False)
class ObservationMatrix:
    """The Q and U block of an observation matrix R, on the pixels that it reads or writes.

    A `digest`, if there is one, stands for the entries in the key of a stored purification.
    """

    patch: Patch
    matrix: "scipy.sparse.csr_array | Array"
    digest: str = ""

    @classmethod
    def from_sparse(
        cls,
        matrix: "scipy.sparse.sparray | scipy.sparse.spmatrix",
        *,
        order: str = "NESTED",
        convention: str = "COSMO",
        label: str = "the observation matrix",
    ) -> "ObservationMatrix":
        """Take a matrix of I, Q, U or of Q, U in TOAST's layout, such as `ObsMat.matrix`.

        `order` is "NESTED" or "RING", `convention` "COSMO" or "IAU". Messages call it `label`.
        """
        if order not in ("NESTED", "RING") or convention not in ("COSMO", "IAU"):
            raise EbleakError(
                f"{order!r} and {convention!r} are not a pixel order and a convention. Give "
                "NESTED or RING, and COSMO or IAU."
            )
        nside, stokes = _layout(tuple(matrix.shape), label)
        whole, npix = scipy.sparse.csr_array(matrix), 12 * nside**2
        if whole.dtype.kind != "f" or not np.isfinite(whole.data).all() or not whole.data.any():
            raise EbleakError(f"{label} is empty, or not all finite real numbers. Make it again.")
        if _is_noise_weighted(whole, stokes):
            raise _noise_weighted(label)
        # A pixel that FilterBin cannot solve has no row, but its sky still reaches other pixels.
        used = np.diff(whole.indptr) > 0
        used[whole.indices] = True
        pixels = np.flatnonzero(used.reshape(stokes, npix)[-2:].any(axis=0))
        patch = Patch(nside, np.sort(hp.nest2ring(nside, pixels)) if order == "NESTED" else pixels)
        index = _indices(patch, stokes, order)
        rows = whole[index[:, -2:].ravel()]
        block = rows[:, index[:, -2:].ravel()].astype(float, copy=False)
        if stokes == 3:
            share = np.linalg.norm(rows[:, index[:, 0]].data) / np.linalg.norm(block.data)
            warn_of_temperature(float(share), label)
        if convention == "IAU":
            flip_u(block)
        block.eliminate_zeros()
        block.sort_indices()
        return cls(patch, block)

    @property
    def nside(self) -> int:
        """The resolution."""
        return self.patch.nside

    @cached_property
    def _written(self) -> Array:
        """Whether R has a row for each pixel of the patch. Finding that reads every entry."""
        return (self.matrix != 0).sum(axis=1).reshape(-1, 2).any(axis=1)

    @property
    def footprint(self) -> Array:
        """Whether each RING pixel of the sky is in the maps that R makes, shape (npix,)."""
        return self.patch.expand_scalar(self._written) > 0

    def apply(self, maps: Array) -> Array:
        """Return R m for each map of a block."""
        return np.ascontiguousarray(maps @ self.matrix.T)

    def apply_transpose(self, maps: Array) -> Array:
        """Return R^T m for each map of a block."""
        return np.ascontiguousarray(maps @ self.matrix)

    def observe(self, sky: Array) -> Array:
        """Return the filtered Q and U, shape (2, npix), of a sky."""
        qu = as_qu(sky, "the sky", nside=self.nside, like="the observation matrix")
        return self.patch.expand(self.apply(self.patch.cut(qu)[None])[0])


def _noise_weighted(label: str) -> EbleakError:
    return EbleakError(
        f"{label} is noise-weighted: it lacks the leading (P^T N^-1 P)^-1 and is not R. Give that "
        "as --obsmat-covariance, in the map NAME_filtered_cov that FilterBin wrote beside it, "
        "or apply it with toast_obsmatrix_coadd."
    )


def _deweighted(
    matrix: scipy.sparse.csr_array, path: Path, order: str, label: str
) -> scipy.sparse.csr_array:
    """Return R, given P^T N^-1 F P and the file of the upper triangles of (P^T N^-1 P)^-1."""
    nside, stokes = _layout(tuple(matrix.shape), label)
    columns, upper = load_columns(path, "covariance map"), np.triu_indices(stokes)
    if columns.shape != (upper[0].size, 12 * nside**2):
        raise EbleakError(
            f"the covariance map {path} has {len(columns)} column(s) of {columns.shape[1]} pixels, "
            f"and {label} needs {upper[0].size} at Nside {nside}. Give that of the same FilterBin."
        )
    patch = Patch(nside, np.flatnonzero(columns.any(axis=0)))
    blocks = np.empty((patch.pixels.size, stokes, stokes))
    blocks[:, upper[0], upper[1]] = blocks[:, upper[1], upper[0]] = columns[:, patch.pixels].T
    index = _indices(patch, stokes, order)
    rows, across = np.broadcast_arrays(index[:, :, None], index[:, None])
    parts = (blocks.ravel(), (rows.ravel(), across.ravel()))
    result = scipy.sparse.csr_array(scipy.sparse.csr_array(parts, shape=matrix.shape) @ matrix)
    # With its own covariance a filter passes a little under 1 of each pixel, and never much more.
    diagonal = result.diagonal()[index[:, -2:].ravel()]
    if not diagonal.size or not 0.02 < np.median(diagonal) <= np.quantile(diagonal, 0.9) < 1.001:
        raise EbleakError(
            f"{label} and the covariance map {path} make no observation matrix. Give a matrix that "
            "is noise-weighted, and the NAME_filtered_cov of the same run, not its invcov. Check "
            "--obsmat-order too."
        )
    return result


def _checked(parts: list[Array], shape: tuple[int, int]) -> scipy.sparse.csr_array:
    matrix = scipy.sparse.csr_array(tuple(parts), shape=shape)
    matrix.check_format(full_check=True)  # SciPy would otherwise follow a bad index.
    return matrix


def slice_files(path: Path) -> list[Path]:
    """Return the files of the uncombined matrix that `path` is the root or one file of."""
    match = _SLICE.fullmatch(path.name)
    if not path.parent.is_dir() or (path.is_file() and not match):
        return []
    root = match[1] if match else path.name
    named = ((file, _SLICE.fullmatch(file.name)) for file in path.parent.iterdir())
    return sorted(file for file, parts in named if parts and parts[1] == root)


def _read_slices(files: list[Path], label: str) -> scipy.sparse.csr_array:
    require_memory(_COPIES * sum(file.stat().st_size for file in files), label, "Lower Nside")
    stems = {file.name.rsplit(".", 2)[0] for file in files}
    spans = sorted(([int(part) for part in stem.split(".")[-3:]], stem) for stem in stems)
    size, done, pieces = spans[0][0][2], 0, []
    _, stokes = _layout((size, size), label)
    for (start, stop, total), stem in spans:
        if total != size or not done <= start < min(stop, size):
            raise EbleakError(
                f"the slices of {label} overlap or differ in size, so they are of different runs. "
                "Keep those of one run."
            )
        pieces.append(scipy.sparse.csr_array((start - done, size)))  # TOAST skips empty slices.
        parts, done = [], min(stop, size)
        for name in ("data", "indices", "indptr"):
            file = files[0].with_name(f"{stem}.{name}.npy")
            with reading(file, "matrix slice", _EXPECTED):
                parts.append(np.array(np.load(file, mmap_mode="r", allow_pickle=False)))
        with reading(file, "matrix slice", _EXPECTED):
            pieces.append(_checked(parts, (done - start, size)))
    pieces.append(scipy.sparse.csr_array((size - done, size)))
    matrix = scipy.sparse.csr_array(scipy.sparse.vstack(pieces))
    written = (np.diff(matrix.indptr) > 0).reshape(stokes, -1)
    if np.any(written[-1] != written[-2]):
        raise EbleakError(
            f"a slice of {label} is missing: Q and U have rows in different pixels. Copy every "
            "slice."
        )
    return matrix


def _read_npz(path: Path, label: str) -> tuple[scipy.sparse.csr_array, dict[str, str]]:
    with reading(path, _WHAT, _EXPECTED):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        require_memory(_COPIES * size, label, "Lower Nside")
        with np.load(path, allow_pickle=False) as file:
            check_version(int(file.get("ebleak_format", 1)), FORMAT_VERSION, label)
            _layout(tuple(file["shape"].tolist()), label)
            stated = {key: str(file[key]) for key in ("order", "convention") if key in file}
        matrix = scipy.sparse.load_npz(path)
        if matrix.format in ("csr", "csc", "bsr"):
            matrix.check_format(full_check=True)
        return scipy.sparse.csr_array(matrix), stated


def read_matrix_file(
    path: Path, order: str | None, convention: str | None, covariance: Path | None
) -> ObservationMatrix:
    """Read an `.npz`, or FilterBin's slices by their root name."""
    label = f"the {_WHAT} {path}"
    if "noiseweighted" in path.name and not covariance:  # By this name TOAST's own tools know one.
        raise _noise_weighted(label)
    files = slice_files(path)
    matrix, stated = (_read_slices(files, label), {}) if files else _read_npz(path, label)
    order = order or stated.get("order", "NESTED")
    return ObservationMatrix.from_sparse(
        _deweighted(matrix, covariance, order, label) if covariance else matrix,
        order=order,
        convention=convention or stated.get("convention", "COSMO"),
        label=label,
    )


def _diagonal(
    upper: scipy.sparse.csr_array, lower: scipy.sparse.csr_array
) -> scipy.sparse.csr_array:
    """Return the matrix with two blocks on its diagonal. SciPy's own takes thrice the memory."""
    data = np.concatenate([upper.data, lower.data])
    indices = np.concatenate([upper.indices, lower.indices + upper.shape[1]])
    pointers = np.concatenate([upper.indptr[:-1], lower.indptr + np.int64(upper.nnz)])
    return scipy.sparse.csr_array((data, indices, pointers), shape=(pointers.size - 1,) * 2)


def write_obsmat(
    path: Path,
    blocks: Sequence[scipy.sparse.csr_array],
    patch: Patch,
    *,
    order: str,
    convention: str,
    record: str,
    overwrite: bool,
) -> None:
    """Write R for TOAST's `ObsMat`, given whole or as its blocks of I and of Q and U.

    Each has its pixels' Stokes values side by side.
    """
    ends = np.cumsum([block.shape[0] // patch.pixels.size for block in blocks])
    indices = np.split(_indices(patch, ends[-1], order), ends[:-1], axis=1)
    index, size = np.concatenate([part.ravel() for part in indices]), 12 * ends[-1] * patch.nside**2
    matrix = blocks[0] if len(blocks) == 1 else _diagonal(*blocks)
    rows = matrix[np.argsort(index)]
    counts = np.zeros(size + 1, np.int64)
    counts[np.sort(index) + 1] = np.diff(rows.indptr)
    kind = np.int32 if max(size, rows.nnz) < 2**31 else np.int64
    parts = (rows.data, index.astype(kind)[rows.indices], np.cumsum(counts).astype(kind))
    whole = scipy.sparse.csr_array(parts, shape=(size, size))
    whole.sort_indices()
    with new_file(path, overwrite=overwrite) as partial, partial.open("wb") as stream:
        np.savez(
            stream,
            format=b"csr",
            shape=whole.shape,
            data=whole.data,
            indices=whole.indices,
            indptr=whole.indptr,
            order=order,
            convention=convention,
            ebleak_format=FORMAT_VERSION,
            ebleak_record=record,
        )
