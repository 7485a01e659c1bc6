"""The images in an .npy or .npz file, or in the part of it that a path picks."""

import os
import re
from pathlib import Path

from amala._errors import InputError, reading
from amala.io.inputs.conventions import IMAGE, LABELS, MASK
from amala.io.inputs.entries import Entry
from amala.io.readers import arrays

_USUAL_MEMBERS = {IMAGE: "images", LABELS: "labels", MASK: "masks"}
ARRAY_PART = re.compile(  # stack.npy[3], sets.npz:train, sets.npz:train[:20]
    r"(?P<file>.+\.npy|.+\.npz(?=:|\[))(?:(?<=z):(?P<member>.+?))?(?:\[(?P<rows>-?\d+|(-?\d+)?:(-?\d+)?)\])?",
    re.IGNORECASE,
)


def in_array_file(
    path: Path, noun: str, most_axes: int, asked: str | None = None, rows: str | None = None
) -> list[Entry]:
    """An array is a stack if it has more than `most_axes`, or if `rows` picks from it."""
    with reading(path):
        member = None
        if path.suffix.lower() == ".npz":
            member = arrays.choose_member(path, asked, _USUAL_MEMBERS.get(noun, "images"))
        shape = arrays.file_header(path.absolute(), member).shape
    origin, stem = (f"{path}:{asked}", f"{path.stem}_{asked}") if asked else (str(path), path.stem)
    place = Path(os.path.abspath(path))
    if rows is None and len(shape) <= most_axes:
        return [Entry(origin, stem, place, member=member)]
    return [
        Entry(f"{origin}[{row}]", f"{stem}_{row:04d}", place, member=member, row=row)
        for row in _chosen_rows(rows or ":", shape, origin)
    ]


def _chosen_rows(rows: str, shape: tuple[int, ...], name: str) -> range:
    """One index or a range of them, as Python counts."""
    if len(shape) < 3 or not all(shape):
        raise InputError(f"{name}: has shape {shape}, which is not that of a stack of images")
    ends = [int(end) if end else None for end in rows.split(":")]
    if len(ends) == 1:
        ends.append(int(rows) + 1 or None)
    if not (chosen := range(shape[0])[slice(*ends)]):
        raise InputError(f"{name}: holds images 0 to {shape[0] - 1}, so [{rows}] chooses none")
    return chosen
