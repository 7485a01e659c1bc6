"""From what a user names (a file, a folder, a table, an array) to sets of points, and from points to files."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from amala._errors import InputError, reading
from amala.imaging.points import Points
from amala.io.inputs import folders
from amala.io.inputs.listing import is_path
from amala.io.inputs.tables import readings, rows_in_memory
from amala.io.points.marks import Marks, to_user
from amala.io.points.markups import read_markups, write_markups
from amala.io.points.tables import read_table
from amala.io.storage import PathLike, write_csv
from amala.io.views import View

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

PointsLike: TypeAlias = "PathLike | ArrayLike | Mapping[str, ArrayLike]"  # of one subject
PointSets: TypeAlias = "PathLike | ArrayLike | Mapping[str, PointsLike] | Iterable[PointsLike | None]"

_SUFFIX = re.compile(r"\.(mrk\.json|fcsv|csv|tsv)$", re.IGNORECASE)
_KNOWN = ".csv, .tsv, .mrk.json or .fcsv"


def read_sets(given: PathLike) -> list[Marks]:
    """All in a file, in a folder and below it, or in what a wildcard matches."""
    path = Path(os.path.expanduser(given))
    if not os.fspath(given):
        raise InputError("the path of the points is empty")
    with reading(path):
        if path.is_file():
            return _read_file(path, path.name)
        files = [file for file in folders.matching(path) if file.is_file()]
        if path.is_dir():
            below = (file for file in path.rglob("*") if all(map(folders.is_visible, file.relative_to(path).parts)))
            files = folders.in_order(file for file in below if _SUFFIX.search(file.name))
    if not files:
        cause = f"holds no files of points ({_KNOWN})" if path.is_dir() else "no such file or folder"
        raise InputError(f"{path}: {cause}")
    # Of a table and the markups beside it, as amala writes them, one is enough.
    tables = {_SUFFIX.sub("", str(file)): file for file in files if file.suffix == ".csv"}
    root, found = os.path.commonpath([file.absolute().parent for file in files]), []
    for file in files:
        own = _read_file(file, file.absolute().relative_to(root).as_posix())
        twin = tables.get(_SUFFIX.sub("", str(file)), file)
        if twin == file or not _are_same(own, _read_file(twin, "")):
            found += own
    return found


def read_frame(frame: object) -> list[Marks]:
    """A data frame, whose index counts as a column if it has a name."""
    if getattr(getattr(frame, "index", None), "name", None) is not None:
        frame = frame.reset_index(allow_duplicates=True)  # type: ignore[attr-defined]
    return read_table([rows_in_memory(frame) or []], "the table of points", "")


def read_one(given: PointsLike, origin: str = "points", owner: str = "") -> Marks:
    """One subject's, or the template's."""
    if is_path(given) or hasattr(given, "columns"):
        found = read_sets(given) if is_path(given) else read_frame(given)
        if len(found) > 1:
            name = given if is_path(given) else origin
            raise InputError(f"{name!s}: holds the points of {len(found)} subjects, where one's are needed")
        return found[0]
    names = tuple(map(str, given)) if isinstance(given, Mapping) else ()
    try:
        values: np.ma.MaskedArray = np.ma.asarray(
            list(given.values()) if isinstance(given, Mapping) else given, dtype=float
        )
    except (TypeError, ValueError):
        raise InputError(f"{origin}: must be a path, an (n, ndim) array, or a dict of places by name") from None
    places = np.array(values.filled(np.nan))
    if places.ndim != 2 or places.shape[1] not in (2, 3):
        raise InputError(f"{origin}: has shape {places.shape}, where (n, 2) or (n, 3) is needed")
    if (is_odd := ~np.isfinite(places).all(axis=1) & ~np.isnan(places).all(axis=1)).any():
        raise InputError(f"{origin}: {places[is_odd][0].tolist()} is no place; a missing point is NaN throughout")
    return Marks(origin, owner, names, places)


def carry_given(
    given: PointsLike, carry: Callable[[Points], Points], start: View, end: View, image: str
) -> np.ndarray | dict[str, np.ndarray]:
    """An array for an array, which may lie anywhere, and otherwise a dict. Messages call `start` the `image`."""
    marks, is_file = read_one(given), is_path(given)
    marks.require_distinct_names()
    found = carry(marks.inside(start, image) if is_file else marks.on(start, image)).moved(to_user(end))
    return found.to_dict() if is_file or marks.names else found.places


def write_points(stem: PathLike, points: Points, view: View) -> list[Path]:
    """A table, and in 3D also Slicer's markups. The points are in the world of the view's grid."""
    paths, rows = [Path(f"{stem}.csv")], []
    for name, place in zip(points.names, points.moved(to_user(view)).places.tolist(), strict=True):
        rows.append({"landmark": name} | {axis: x if x == x else "" for axis, x in zip("xyz", place, strict=False)})
    write_csv(paths[0], rows)
    if view.grid.ndim == 3:
        paths.append(Path(f"{stem}.mrk.json"))
        write_markups(paths[1], points.moved(view.to_itk))
    return paths


def _read_file(path: Path, name: str) -> list[Marks]:
    owner = _SUFFIX.sub("", name) if _SUFFIX.search(name) else os.path.splitext(name)[0]
    if path.suffix.lower() == ".json":
        return [read_markups(path, owner)]
    with reading(path):
        tables = readings(path)
    if not tables:
        raise InputError(f"{path}: is no text, or is too large; points are read from {_KNOWN}")
    return read_table(tables, str(path), owner, is_fcsv=path.suffix.lower() == ".fcsv")


def _are_same(first: list[Marks], second: list[Marks]) -> bool:
    one, other = first[0], second[0]
    is_alike = len(first) == len(second) == 1 and one.names == other.names and one.places.shape == other.places.shape
    return is_alike and np.allclose(one.places, other.places, equal_nan=True)
