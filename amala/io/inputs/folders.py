"""The images in a folder: its own files, and the DICOM series in it or below it."""

import glob
import os
import re
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from amala.io.inputs.entries import Entry
from amala.io.readers import formats

_SYSTEM_NAMES = ("__MACOSX", "@EADIR", "$RECYCLE.BIN", "DICOMDIR")


class Contents(NamedTuple):
    files: list[Path]  # in the folder itself
    files_below: list[Path]
    series: list[Entry]


def contents(folder: Path) -> Contents:
    """Whatever is not an image (sidecars, hidden files, the data of a detached header) is passed over."""
    files, slices = [], []
    for path in _visible_files(folder):
        if formats.is_dicom(path):
            slices.append(path)
        elif formats.reader_of(path):
            files.append(path)
    halves = second_halves(files)
    files = [path for path in files if path not in halves]
    return Contents(
        [path for path in files if path.parent == folder],
        [path for path in files if path.parent != folder],
        _series(slices, folder) if slices else [],
    )


def matching(pattern: Path) -> list[Path]:
    """Expand wildcards, which the shells of Windows and a Python string leave as they are."""
    return sorted(map(Path, glob.glob(str(pattern))), key=_natural) if re.search("[*?]", str(pattern)) else []


def second_halves(files: list[Path]) -> set[Path]:
    """The .img files whose .hdr is among the files too: a pair is one image."""
    parts = {path: (path.parent, *formats.split_name(path)) for path in files}
    present = set(parts.values())
    return {
        path
        for path, (folder, stem, suffix) in parts.items()
        if suffix.startswith(".img") and (folder, stem, suffix.replace(".img", ".hdr")) in present
    }


def with_slices_joined(entries: list[Entry]) -> list[Entry]:
    """DICOM files that were named one by one, as a shell's *.dcm does, make up their series."""

    def is_loose(entry: Entry) -> bool:
        is_file = entry.content is None and not entry.slices
        return is_file and entry.path is not None and formats.reader_of(entry.path) in (None, "dicom")

    paths = list(dict.fromkeys(entry.path for entry in entries if entry.path and is_loose(entry)))
    if len(paths) < 2:
        return entries
    root = Path(os.path.commonpath(paths)) if len({path.anchor for path in paths}) == 1 else None
    series_of = {file.path: series for series in _series(paths, root) for file in series.slices}
    joined: dict[Entry, None] = {}
    for entry in entries:
        if not is_loose(entry):
            joined[entry] = None
        elif entry.path in series_of:  # else it is a report or the like
            series = series_of[entry.path]
            joined[series if len(series.slices) > 1 else replace(entry, slices=series.slices)] = None
    return list(joined)


def _natural(path: Path) -> tuple[list[int | str], str]:
    """Sort s2 before s10, and alike on every system."""
    pieces = re.split(r"([0-9]+)", path.as_posix().casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], path.as_posix()


def is_visible(name: str) -> bool:
    return not name.startswith(".") and name.upper() not in _SYSTEM_NAMES


def _visible_files(folder: Path) -> list[Path]:
    """All files below a folder, through links, each folder once. A broken link stays, to be named later."""
    files, seen, waiting = [], {folder.resolve()}, [folder]
    while waiting:
        current = waiting.pop()
        if current != folder and not os.access(current, os.R_OK | os.X_OK):
            continue
        for child in sorted(current.iterdir()):
            if not is_visible(child.name):
                continue
            if child.is_file() or not child.exists():
                files.append(child)
            elif child.is_dir() and child.resolve() not in seen:
                seen.add(child.resolve())
                waiting.append(child)
    return sorted(files, key=_natural)


def _series(slices: list[Path], root: Path | None) -> list[Entry]:
    """A series is named after the subfolder of `root` that it has to itself, or else after its own folder."""
    from amala.io.readers import dicom

    by_folder = defaultdict(list)
    for path in slices:
        by_folder[path.parent].append(path)
    found = []
    for folder, paths in by_folder.items():
        groups = dicom.group_series(paths)
        for number, members in groups:
            entry = replace(Entry.of_file(folder / members[0].path.name), slices=tuple(members))
            if len(members) > 1:
                place = Path(os.path.abspath(folder))
                entry = Entry(str(folder), place.name, place, slices=tuple(members))
                if len(groups) > 1:
                    entry = replace(entry, origin=f"{folder} (series {number})", stem=f"{place.name}_{number}")
            found.append((folder.relative_to(root).parts[:1] if root else (), entry))
    counts = Counter(top for top, _ in found)
    return [replace(entry, stem=top[0]) if top and counts[top] == 1 else entry for top, entry in found]
