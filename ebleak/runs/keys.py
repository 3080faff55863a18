"""The names of products: hashes of all that they depend on."""

import hashlib
import json
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel

# Raise a stage's number when it computes something else from the same settings. Its products, and
# those made from them, then get new names, so that no run mixes the two. Other stages are at 1.
RECIPES = {"theory": 2, "calibration": 2, "noise": 2, "transfer": 2, "spectra": 2, "appendix": 2}
RECIPES |= {"model": 3}
# Products stored before keys held a library's version are taken to be from this one. It alone is
# left out of a key, so that they keep their names.
FIRST_VERSIONS = {"toast": "3.0.6"}


@dataclass(frozen=True)
class Key:
    """A stage, what it works on, and the hash of its inputs."""

    stage: str
    label: str
    digest: str

    def __str__(self) -> str:
        return f"{self.stage}-{self.digest}"


@cache
def installed_version(library: str) -> str:
    """Return a library's version, without importing it."""
    return metadata.version(library)


def _plain(value: Any) -> Any:
    return value.model_dump(mode="json") if isinstance(value, BaseModel) else str(value)


def make_key(stage: str, *inputs: Any, label: str = "", library: str = "") -> Key:
    """Return the key of a stage with these inputs: settings, plain values and other keys.

    `library` names the one that makes the product, whose version is then an input too.
    """
    if library and (version := installed_version(library)) != FIRST_VERSIONS.get(library):
        inputs = (*inputs, f"{library} {version}")
    text = json.dumps([RECIPES.get(stage, 1), stage, inputs], default=_plain, sort_keys=True)
    return Key(stage, label, hashlib.sha256(text.encode()).hexdigest()[:16])


def digest(*arrays: ArrayLike) -> str:
    """Return a hash of the shapes and values of arrays, by which they can be a key's input."""
    result = hashlib.sha256()
    for array in arrays:
        values = np.ascontiguousarray(array, dtype="<f8")
        result.update(repr(values.shape).encode())
        result.update(values.data)
    return result.hexdigest()[:16]
