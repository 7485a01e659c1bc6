"""A long table, one row an observation, from arrays or a data frame."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from amala._errors import InputError


class Columns:
    """What the function sees of a data frame: `x["Time"]` or `x.Time` is an array. It notes what is read."""

    def __init__(self, arrays: Mapping[Hashable, np.ndarray]) -> None:
        self._arrays = arrays
        self._read: dict[Hashable, np.ndarray] = {}

    def __getitem__(self, name: Hashable) -> np.ndarray:
        self._read[name] = _column(self._arrays, name, "the function reads")
        return self._read[name]

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


Predictors = np.ndarray | dict[Hashable, np.ndarray]


@dataclass(frozen=True)
class Table:
    """Complete rows, sorted so that the order in which they came has no effect."""

    x: Predictors
    y: np.ndarray
    subjects: np.ndarray  # the distinct IDs
    counts: np.ndarray  # rows of each subject
    rows: np.ndarray  # where each row stood in the input
    covariates: np.ndarray  # (n_subjects, n_covariates)

    def name_subject(self, index: int) -> str:
        return f"subject {self.subjects.tolist()[index]!r}"

    def name_row(self, row: int) -> str:
        subject = np.searchsorted(np.cumsum(self.counts), row, side="right")
        return f"{self.name_subject(int(subject))} (row {self.rows[row]})"


def read_table(
    X: Any, y: object, groups: object, probe: Callable[[Any, int], object], covariates: Sequence[Hashable] = ()
) -> Table:
    """`probe(x, n_rows)` calls the function, to learn which columns matter: gaps in the others are harmless."""
    x = read_predictors(X)
    ids = read_vector("groups", groups, x)
    response = _as_numbers("y", read_vector("y", y, x))
    traits = read_covariates(x, covariates)
    complete = ~(is_missing(ids) | np.isnan(response) | np.isnan(traits).any(axis=1))
    if (infinite := complete & np.isinf(response)).any():
        row = infinite.argmax()
        raise InputError(f"y is {response[row]} for subject {ids.tolist()[row]!r} (row {row})")
    if isinstance(x, dict) and complete.any():
        columns = Columns(take(x, np.flatnonzero(complete)))
        probe(columns, int(complete.sum()))
        x = {name: x[name] for name in columns._read}
    keys = list(as_columns(x).values())
    for key in keys:
        complete &= ~is_missing(key)
    rows = np.flatnonzero(complete)
    _, first, subject, counts = np.unique(
        _sortable(ids[rows]), return_index=True, return_inverse=True, return_counts=True
    )
    if len(counts) < 2:
        raise InputError(f"groups must name at least two subjects with complete rows, got {len(counts)}")
    subjects = ids[rows[first]]
    rows = rows[np.lexsort([response[rows], *(_sortable(key[rows]) for key in keys), subject])]
    table = Table(take(x, rows), response[rows], subjects, counts, rows, traits[rows[np.cumsum(counts) - counts]])
    for row, column in np.argwhere(traits[rows] != np.repeat(table.covariates, counts, axis=0))[:1]:
        raise InputError(
            f"the covariate {covariates[column]!r} changes within {table.name_row(row)}; "
            "one that changes belongs in the function, with a parameter of its own"
        )
    return table


def read_covariates(x: Predictors, columns: Sequence[Hashable]) -> np.ndarray:
    """(n_rows, len(columns)), with NaN in the gaps."""
    values = np.empty((count_rows(x), len(columns)))
    for k, name in enumerate(columns):
        values[:, k] = read_numbers(x, name, "covariates")
    return values


def read_numbers(x: Predictors, name: Hashable, argument: str) -> np.ndarray:
    """The column that an argument names."""
    column = _column(as_columns(x), name, f"{argument} names")
    values = _as_numbers(f"{argument} names {name!r}, which", column)
    if np.isinf(values).any():
        raise InputError(f"{argument} names {name!r}, which is infinite in row {np.isinf(values).argmax()}")
    return values


def number_subjects(ids: np.ndarray) -> np.ndarray:
    """The subject of each row, counted from 0."""
    if (missing := is_missing(ids)).any():
        raise InputError(f"groups has no subject for row {missing.argmax()}")
    return np.unique(_sortable(ids), return_inverse=True)[1]


def as_columns(x: Predictors) -> dict[Hashable, np.ndarray]:
    """An array's columns are named by their numbers."""
    return x if isinstance(x, dict) else dict(enumerate(x.reshape(len(x), -1).T))


def read_predictors(X: Any) -> Predictors:
    if issparse(X):
        raise InputError("X is sparse, which is not supported; pass X.toarray()")
    if hasattr(X, "columns") or isinstance(X, Mapping):
        names = list(X if isinstance(X, Mapping) else X.columns)
        columns = {name: _as_array(X[name]) for name in names}
        shapes = {column.shape for column in columns.values()}
        if len(shapes) != 1 or len(min(shapes)) != 1:
            raise InputError(f"X must have distinct columns of one length, got shapes {sorted(shapes)}")
        return columns
    array = _as_numbers("X", _as_array(X))
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(f"X must have shape (n_rows,) or (n_rows, n_columns), got {array.shape}")
    return array


def read_vector(argument: str, value: object, x: Predictors) -> np.ndarray:
    """One value a row, given as such or as the name of a column."""
    if isinstance(value, str):
        if not isinstance(x, dict):
            raise InputError(f"{argument} names a column, {value!r}, but X is not a data frame")
        return _column(x, value, f"{argument} names")
    vector = _as_array(value)
    if vector.shape not in ((count_rows(x),), (count_rows(x), 1)):
        raise InputError(f"{argument} must have one value for each of {count_rows(x)} rows, got {vector.shape}")
    return vector.ravel()


def count_rows(x: Predictors) -> int:
    return len(next(iter(x.values())) if isinstance(x, dict) else x)


def take(x: Any, rows: np.ndarray) -> Any:
    """These rows, read-only, since the function is handed the same arrays at every call."""
    if isinstance(x, dict):
        return {name: take(column, rows) for name, column in x.items()}
    part = x[rows]
    part.flags.writeable = False
    return part


def is_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return np.array([_is_gap(value) for value in values], dtype=bool)
    return values != values


def _is_gap(value: object) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True


def _as_array(value: object) -> np.ndarray:
    """Gaps become NaN among numbers and None among anything else."""
    # Left to itself, NumPy would turn a NaN in a list of text into the text "nan".
    array = np.array(value, dtype=object) if isinstance(value, list | tuple) else np.asarray(value)
    if array.dtype.kind != "O":
        return array
    items = [None if np.ndim(item) == 0 and _is_gap(item) else item for item in array.ravel()]
    if all(item is None or isinstance(item, int | float | np.number) for item in items):
        return np.array([np.nan if item is None else item for item in items]).reshape(array.shape)
    return np.fromiter(items, dtype=object).reshape(array.shape)


def _as_numbers(argument: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c":
        raise InputError(f"{argument} must hold real numbers. Complex data not supported")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} must hold numbers, with NaN for a missing one: {error}") from None


def _sortable(values: np.ndarray) -> np.ndarray:
    return values.astype(str) if values.dtype.kind == "O" else values


def _column(columns: Mapping[Hashable, np.ndarray], name: Hashable, who: str) -> np.ndarray:
    if isinstance(name, tuple | slice | list) or name not in columns:
        raise InputError(f"{who} the column {name!r}, but X has {', '.join(map(repr, columns))}")
    return columns[name]
