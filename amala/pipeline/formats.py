"""The saved form of an estimator: one .npz file of arrays and JSON, which runs no code when it is read."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

import numpy as np

import amala
from amala._errors import InputError
from amala.io.storage import load_arrays, save_arrays
from amala.samplers.base import Sampler

FORMAT_VERSION = 1
FILE_NAME = "atlas.npz"
# The kind that a file names, and the public class that reads it.
KINDS = {"atlas": "Atlas", "mixture": "AtlasMixture", "classifier": "AtlasClassifier"}

Arrays = dict[str, np.ndarray]


class Storable(Protocol):
    def _dump(self) -> tuple[Arrays, dict[str, Any]]:
        """What was learnt, as arrays and as values that JSON can hold."""

    def _restore(self, arrays: Mapping[str, np.ndarray], metadata: Mapping[str, Any]) -> None: ...


def save(estimator: Storable, kind: str, path: str | os.PathLike[str]) -> None:
    arrays, metadata = estimator._dump()
    metadata |= {"options": encode_options(lasting_options(estimator)), "amala": amala.__version__}
    save_arrays(_file_of(path), arrays, metadata, kind, FORMAT_VERSION)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved Atlas, AtlasMixture or AtlasClassifier: its file, or the folder that `amala fit` wrote."""
    return load_kind(path, tuple(KINDS))


def load_kind(path: str | os.PathLike[str], kinds: tuple[str, ...], **options: Any) -> Any:
    """`options` replace the saved ones."""
    file = _file_of(path)
    arrays, metadata = load_arrays(file, kinds, FORMAT_VERSION)
    try:
        estimator = getattr(amala, KINDS[metadata["kind"]])(**decode_options(metadata["options"]) | options)
        estimator._restore(arrays, metadata)
    except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"{file}: is damaged ({type(error).__name__}: {error})") from error
    return estimator


def lasting_options(estimator: Any) -> dict[str, Any]:
    """Without those that belong to a machine or a terminal, and have no effect on a result."""
    return {name: x for name, x in estimator.get_params(deep=False).items() if name not in ("n_jobs", "progress")}


def encode_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """What JSON cannot hold (a random generator, a reference given as an image) is recorded as None."""
    return {name: _encode(value) for name, value in options.items()}


def decode_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _decode(value) for name, value in options.items()}


def _encode(value: Any) -> Any:
    if isinstance(value, Sampler) and type(value).__name__ in amala.__all__:
        return {"sampler": type(value).__name__, "options": asdict(value)}  # type: ignore[call-overload]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic | np.ndarray) and value.ndim <= 1:
        return value.tolist()
    if isinstance(value, tuple | list):
        return list(map(_encode, value))
    return value if isinstance(value, str | int | float) else None


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        kind = getattr(amala, value["sampler"])
        if not issubclass(kind, Sampler):
            raise TypeError(f"{value['sampler']} is not a sampler")
        return kind(**value["options"])
    return tuple(value) if isinstance(value, list) else value


def _file_of(path: str | os.PathLike[str]) -> Path:
    return Path(path, FILE_NAME) if os.path.isdir(path) else Path(path)
