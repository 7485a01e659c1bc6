"""The images in a folder: its own files, and the DICOM files in it or below it."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from amala.io.readers import formats

_SYSTEM_NAMES = ("__MACOSX", "@EADIR", "$RECYCLE.BIN", "DICOMDIR")
# Images that no reader opens: other formats, archives, and known ones under a further extension.
_UNREAD = re.compile(
    r".*\.(gif|webp|heic|jp2|p[bgp]m|mnc|vtk|gipl|par|czi|lif|nd2|lsm|mrc|zip|gz|ni)|.*\.(nii|mha|dcm|png|tif)\.\w+",
    re.IGNORECASE,
)


class Contents(NamedTuple):
    files: list[Path]  # in the folder itself
    files_below: list[Path]
    slices: list[Path]  # DICOM files, at any depth
    unread: list[Path]  # in the folder itself


def contents(folder: Path) -> Contents:
    """Whatever is not an image (sidecars, hidden files, the data of a detached header) is passed over."""
    files, slices, unread = [], [], []
    for path in _visible_files(folder):
        if formats.is_dicom(path):
            slices.append(path)
        elif formats.reader_of(path):
            files.append(path)
        elif path.parent == folder and is_unread(path):
            unread.append(path)
    halves = second_halves(files)
    files = [path for path in files if path not in halves]
    return Contents(
        [path for path in files if path.parent == folder],
        [path for path in files if path.parent != folder],
        slices,
        unread,
    )


def matching(pattern: Path) -> list[Path]:
    """Expand wildcards, which the shells of Windows and a Python string leave as they are."""
    found = glob.glob(str(pattern), recursive=True) if re.search("[*?]", str(pattern)) else []
    return in_order(map(Path, found))


def in_order(paths: Iterable[Path]) -> list[Path]:
    return sorted(paths, key=_natural)


def second_halves(files: list[Path]) -> set[Path]:
    """The .img files whose .hdr is among the files too: a pair is one image."""
    parts = {path: (path.parent, *formats.split_name(path)) for path in files}
    present = set(parts.values())
    return {
        path
        for path, (folder, stem, suffix) in parts.items()
        if suffix.startswith(".img") and (folder, stem, suffix.replace(".img", ".hdr")) in present
    }


def is_unread(path: Path) -> bool:
    """Whether a file of no known format seems to be an image all the same."""
    is_sidecar = path.name.lower().endswith((".json", ".txt", ".xml", ".md5", ".raw.gz", ".tsv.gz", ".csv.gz"))
    return _UNREAD.fullmatch(path.name) is not None and not is_sidecar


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
    return in_order(files)
