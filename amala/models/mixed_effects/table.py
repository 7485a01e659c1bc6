"""A long table, one row an observation, from arrays or a data frame."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import issparse

from amala._errors import InputError
from amala._feedback import warn
from amala._gaps import PADDING, is_gap, says_gap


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
Probe = Callable[[Any, int], object]  # calls the function on x, which has so many rows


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


def read_table(X: Any, y: object, groups: object, probe: Probe, covariates: Sequence[Hashable] = ()) -> Table:
    """The probe shows which columns matter: gaps in the others are harmless."""
    x = read_predictors(X)
    ids = read_ids(groups, x)
    response = _as_numbers("y", read_vector("y", y, x))
    traits = read_covariates(x, covariates)
    gaps = {"groups": is_missing(ids), "y": np.isnan(response)}
    gaps |= {f"column {name!r}": np.isnan(trait) for name, trait in zip(covariates, traits.T, strict=True)}
    complete = ~np.any(list(gaps.values()), axis=0)
    if (infinite := complete & np.isinf(response)).any():
        row = infinite.argmax()
        raise InputError(f"y is {response[row]} for subject {ids.tolist()[row]!r} (row {row})")
    x = columns_in_use(x, probe, np.flatnonzero(complete))
    keys = list(as_columns(x).values())
    gaps |= {f"column {name!r}": is_missing(column) for name, column in as_columns(x).items()}
    complete = ~np.any(list(gaps.values()), axis=0)
    _warn_of_gaps(gaps, ids, complete)
    rows = np.flatnonzero(complete)
    _, first, subject, counts = np.unique(
        _sortable(ids[rows]), return_index=True, return_inverse=True, return_counts=True
    )
    if len(counts) < 2:
        raise InputError(f"groups must name at least two subjects with complete rows, got {len(counts)}")
    subjects = ids[rows[first]]
    _warn_of_lookalikes(subjects)
    rows = rows[np.lexsort([response[rows], *(_sortable(key[rows]) for key in keys), subject])]
    table = Table(take(x, rows), response[rows], subjects, counts, rows, traits[rows[np.cumsum(counts) - counts]])
    for row, column in np.argwhere(traits[rows] != np.repeat(table.covariates, counts, axis=0))[:1]:
        raise InputError(
            f"the covariate {covariates[column]!r} changes within {table.name_row(row)}; "
            "one that changes belongs in the function, with a parameter of its own"
        )
    return table


def columns_in_use(x: Predictors, probe: Probe, rows: np.ndarray) -> Predictors:
    """Those that the function reads. Text stays text, since it may be a category, unless the function fails on it."""
    if not isinstance(x, dict) or not len(rows):
        return x
    x = dict(x)
    while True:
        columns = Columns(take(x, rows))
        try:
            probe(columns, len(rows))
            return {name: x[name] for name in columns._read}
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            texts = [name for name in reversed(columns._read) if x[name].dtype.kind in "OUS"]
            if not texts:
                raise
            # One "." makes text of a column of numbers, so such a column is the likeliest cause.
            name = min(texts, key=lambda name: _strangeness(x[name]))
            if _strangeness(x[name])[0] == 1:
                raise InputError(
                    f"the function fails ({error}), perhaps since the column {name!r} holds text, "
                    f"such as {x[name].tolist()[rows[0]]!r}"
                ) from error
            x[name] = _as_numbers(f"the column {name!r}", x[name])


def read_ids(groups: object, x: Predictors) -> np.ndarray:
    """Without the spaces around them, and None where they are blank."""
    ids = read_vector("groups", groups, x)
    if ids.dtype.kind not in "OU":
        return ids
    given = ids.tolist()
    tidy = [None if says_gap(name) else tidy_id(name) for name in given]
    return ids if ids.dtype.kind == "U" and tidy == given else np.fromiter(tidy, dtype=object)


def tidy_id(name: object) -> object:
    if isinstance(name, float) and name.is_integer():  # among text, 3.0 is the subject 3
        return int(name)
    return name.strip(PADDING) if isinstance(name, str) else name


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
        return np.array([is_gap(value) for value in values], dtype=bool)
    return values != values


def _warn_of_gaps(gaps: Mapping[str, np.ndarray], ids: np.ndarray, complete: np.ndarray) -> None:
    if complete.all():
        return
    causes = [f"{name} in {gap.sum()}, first in row {gap.argmax()}" for name, gap in gaps.items() if gap.any()]
    message = f"{(~complete).sum()} of {len(ids)} rows are left out for a missing value ({'; '.join(causes)})"
    if lost := sorted(set(map(str, ids[~gaps["groups"]])) - set(map(str, ids[complete]))):
        message += f"; {len(lost)} of the subjects keep no row: {', '.join(lost[:5])}{', ...' * (len(lost) > 5)}"
    if gaps["groups"].mean() >= 0.5:
        message += "; if an ID stands only in its subject's first row, fill it down, as DataFrame.ffill does"
    warn(message)


def _warn_of_lookalikes(subjects: np.ndarray) -> None:
    """IDs that differ only in case, spaces, dashes or leading zeros may be slips, or may be meant."""
    seen: dict[tuple, object] = {}
    for name in subjects.tolist() if subjects.dtype.kind in "OU" else ():
        text = re.sub(r"\.0+$", "", str(name).casefold())
        key = tuple(int(part) if part.isdecimal() else part for part in re.findall(r"\d+|[^\d\s_-]+|^-", text))
        if seen.setdefault(key, name) is not name:
            warn(f"groups has both {seen[key]!r} and {name!r}, which count as two subjects; spell them alike if not")
            return


def _strangeness(column: np.ndarray) -> tuple[float, bool]:
    """The share of its values that are not numbers, and whether it is without gaps."""
    values = [value for value in column.tolist() if not says_gap(value)]
    return sum(_number(value) is None for value in values) / max(len(values), 1), len(values) == len(column)


def _number(value: Any) -> float | None:
    try:
        return np.nan if says_gap(value) else float(value)
    except (TypeError, ValueError):
        return None


def _as_array(value: object) -> np.ndarray:
    """Gaps become NaN among numbers and None among anything else."""
    # Left to itself, NumPy would turn a NaN in a list of text into the text "nan".
    array = np.array(value, dtype=object) if isinstance(value, list | tuple) else np.asarray(value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.array(None), array.astype(object))
    if array.dtype.kind != "O":
        return array
    items = [None if is_gap(item) else item for item in array.ravel()]
    if all(item is None or isinstance(item, int | float | np.number) for item in items):
        return np.array([np.nan if item is None else item for item in items]).reshape(array.shape)
    return np.fromiter(items, dtype=object).reshape(array.shape)


def _as_numbers(argument: str, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "c":
        raise InputError(f"{argument} must hold real numbers. Complex data not supported")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        values = array.ravel().tolist()
    numbers = [_number(value) for value in values]
    if None in numbers:
        index = numbers.index(None)
        raise InputError(
            f"{argument} must hold numbers, with NaN for a missing one, "
            f"but has {values[index]!r} in row {index * len(array) // array.size}"
        )
    return np.array(numbers, np.float64).reshape(array.shape)


def _sortable(values: np.ndarray) -> np.ndarray:
    return values.astype(str) if values.dtype.kind == "O" else values


def _column(columns: Mapping[Hashable, np.ndarray], name: Hashable, who: str) -> np.ndarray:
    if isinstance(name, tuple | slice | list) or name not in columns:
        raise InputError(f"{who} the column {name!r}, but X has {', '.join(map(repr, columns))}")
    return columns[name]
