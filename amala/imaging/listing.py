"""From what a user names (arrays, files, folders, list files, stacks) to one entry an image."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from amala._errors import InputError
from amala.imaging.entries import Entry
from amala.imaging.failures import reading
from amala.imaging.readers import arrays, formats

_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".lst", ".list", "")
_SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


@dataclass(frozen=True)
class Lister:
    noun: str = "image"  # what messages call the things listed
    ndim: int | None = None  # the axes of one image, where the caller knows them
    has_channels: bool = False  # arrays have one more axis, at the end
    descend: bool = False  # take image files from subfolders too

    def entries(self, inputs: Any) -> list[Entry]:
        if is_path(inputs) or _is_nibabel(inputs):
            inputs = [inputs]
        if hasattr(inputs, "__array__") and np.asarray(inputs).dtype.kind not in "OUS":
            return self._in_stack(np.asanyarray(inputs))
        if not isinstance(inputs, Iterable) or isinstance(inputs, bytes | dict) or hasattr(inputs, "tocsr"):
            raise InputError(
                f"{self.noun}s must be an array, a path or a list, not a {type(inputs).__name__}"
            )
        items = list(inputs)
        found: list[Entry] = []
        for item in items:
            if is_path(item):
                found += self._at(Path(item).expanduser(), is_alone=len(items) == 1)
            else:
                found.append(self._in_memory(item, len(found)))
        return _join_slices(found)

    def single(self, item: Any, index: int = 0) -> Entry:
        """The one image that a path, an array or a nibabel image stands for."""
        found = self.entries(item) if is_path(item) else [self._in_memory(item, index)]
        if len(found) != 1:
            raise InputError(f"{item}: holds {len(found)} {self.noun}s, where one is needed")
        return found[0]

    def _in_memory(self, item: Any, index: int) -> Entry:
        origin, stem = f"{self.noun} {index}", f"image_{index:04d}"
        if _is_nibabel(item):
            if file := item.get_filename():
                return replace(_file_entry(Path(file)), content=item)
            return Entry(origin, stem, content=item)
        if type(item).__module__.partition(".")[0] in ("SimpleITK", "ants", "itk"):
            raise InputError(f"{origin}: give the path of its file, a nibabel image or an array")
        try:
            return Entry(origin, stem, content=np.asanyarray(item))
        except (ValueError, TypeError) as error:
            raise InputError(f"{origin}: is not an array, a path or a nibabel image") from error

    def _in_stack(self, stack: np.ndarray) -> list[Entry]:
        n_axes = stack.ndim - self.has_channels
        if n_axes == self.ndim:
            return [self._in_memory(stack, 0)]
        if n_axes < 3:
            raise InputError(
                f"the array of {self.noun}s has shape {stack.shape}, where (n, height, width) or (n, x, y, z) "
                "is needed; reshape flattened images, and put a single one in a list"
            )
        return [self._in_memory(image, index) for index, image in enumerate(stack)]

    def _at(self, path: Path, is_alone: bool, lists_allowed: bool = True) -> list[Entry]:
        with reading(path):
            if path.is_dir():
                return self._in_folder(path)
            if named := re.fullmatch(r"(.+\.npz):(.+)", str(path), re.IGNORECASE):
                return self._in_array_file(Path(named[1]), named[2], is_alone)
            if not path.exists():
                if matches := _matches(path):
                    return [entry for match in matches for entry in self._at(match, False, False)]
                raise InputError(f"{path}: no such file or folder")
            if not path.is_file():
                raise InputError(f"{path}: is a pipe or device, not a file")
            if formats.reader_of(path) == "arrays":
                return self._in_array_file(path, None, is_alone)
            if formats.reader_of(path) or formats.is_dicom(path):
                return [_file_entry(path)]
            if lists_allowed and path.suffix.lower() in _LIST_SUFFIXES:
                from amala.imaging.list_files import listed_paths

                listed = listed_paths(path, self.noun)
                return [entry for each in listed for entry in self._at(each, len(listed) == 1, False)]
        raise InputError(
            f"{path}: is not a list file (.txt, .csv) or a known format: {formats.KNOWN_FORMATS}"
        )

    def _in_array_file(self, path: Path, member: str | None, is_alone: bool) -> list[Entry]:
        """Three axes are a stack of 2D images in a file given alone, and one volume among other files."""
        origin = str(path) if member is None else f"{path}:{member}"
        with reading(path):
            shape = arrays.file_array(path.absolute(), member).shape
        stem = path.stem if member is None else f"{path.stem}_{member}"
        whole = Entry(origin, stem, path.absolute(), member=member)
        if len(shape) - self.has_channels <= (self.ndim or (2 if is_alone else 3)):
            return [whole]
        return [
            replace(whole, origin=f"{origin}[{row}]", stem=f"{stem}_{row:04d}", row=row)
            for row in range(shape[0])
        ]

    def _in_folder(self, folder: Path) -> list[Entry]:
        """The folder's own image files, and every DICOM series in it or below it."""
        files, slices, passed_over = [], [], []
        for path in _visible_files(folder):
            if path.name.upper() == "DICOMDIR":
                continue
            if formats.is_dicom(path):
                slices.append(path)
            elif formats.reader_of(path) and not _is_data_of_pair(path):
                (files if self.descend or path.parent == folder else passed_over).append(path)
        found = [entry for file in files for entry in self._in_folder_file(file, len(files) == 1)]
        if files and not self.descend:  # the scans beside their own converted copies would count twice
            slices = [path for path in slices if path.parent == folder]
        found += _series_entries(slices)
        if not found and passed_over:
            example = folder / passed_over[0].relative_to(folder).parts[0]
            raise InputError(
                f"{folder}: holds no {self.noun}s itself; name the folders that do, such as {example}"
            )
        if not found:
            raise InputError(f"{folder}: holds no {self.noun}s in a known format: {formats.KNOWN_FORMATS}")
        return found

    def _in_folder_file(self, path: Path, is_alone: bool) -> list[Entry]:
        return (
            self._in_array_file(path, None, is_alone)
            if formats.reader_of(path) == "arrays"
            else [_file_entry(path)]
        )


def is_path(item: Any) -> bool:
    return isinstance(item, str | os.PathLike)


def _is_nibabel(item: Any) -> bool:
    return hasattr(item, "dataobj") and hasattr(item, "affine")


def _file_entry(path: Path) -> Entry:
    return Entry(str(path), formats.split_name(path)[0], Path(os.path.abspath(path)))


def _matches(pattern: Path) -> list[Path]:
    """Wildcards, which the shells of Windows and a Python string leave as they are."""
    import glob

    return sorted(map(Path, glob.glob(str(pattern))), key=_natural) if re.search("[*?]", str(pattern)) else []


def _natural(path: Path) -> tuple[list[Any], str]:
    """Sort s2 before s10, and alike on every system."""
    pieces = re.split(r"([0-9]+)", path.as_posix().casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)], path.as_posix()


def _visible_files(folder: Path) -> list[Path]:
    """All files below a folder, through links, each folder once. A broken link stays, to be named later."""
    files, seen, waiting = [], {folder.resolve()}, [folder]
    while waiting:
        current = waiting.pop()
        try:
            children = sorted(current.iterdir())
        except PermissionError:
            if current == folder:
                raise
            continue
        for child in children:
            if child.name.startswith(".") or child.name in _SYSTEM_FOLDERS:
                continue
            if child.is_file() or not child.exists():
                files.append(child)
            elif child.is_dir() and child.resolve() not in seen:
                seen.add(child.resolve())
                waiting.append(child)
    return sorted(files, key=_natural)


def _is_data_of_pair(path: Path) -> bool:
    stem, suffix = formats.split_name(path)
    header = suffix.replace(".img", ".hdr")
    return header != suffix and any(path.with_name(stem + end).exists() for end in (header, header.upper()))


def _series_entries(slices: list[Path]) -> list[Entry]:
    """A series is named after its folder if it has that to itself, and a lone slice after its file."""
    if not slices:
        return []
    from amala.imaging.readers import dicom

    by_folder: dict[Path, list[Path]] = {}
    for path in slices:
        by_folder.setdefault(path.parent, []).append(path)
    found = []
    for folder, paths in by_folder.items():
        groups = dicom.group_series(paths)
        place = Path(os.path.abspath(folder))
        for title, members in groups:
            files = tuple(Path(os.path.abspath(member)) for member in members)
            if len(members) == 1:
                found.append(_file_entry(members[0]))
            elif len(groups) == 1:
                found.append(Entry(str(folder), place.name, place, slices=files))
            else:
                found.append(
                    Entry(f"{folder} (series {title})", f"{place.name}_{title}", place, slices=files)
                )
    return found


def _join_slices(entries: list[Entry]) -> list[Entry]:
    """Files named one by one, as by a shell's wildcard, come out as they would from their folder."""
    files = [entry.path for entry in entries if entry.path and entry.content is None and not entry.slices]
    named = set(files)
    halves = {
        path
        for path in files
        if _is_data_of_pair(path) and any(path.with_name(name) in named for name in _header_names(path))
    }
    return [entry for entry in entries if entry.path not in halves]


def _header_names(path: Path) -> tuple[str, str]:
    stem, suffix = formats.split_name(path)
    header = suffix.replace(".img", ".hdr")
    return stem + header, stem + header.upper()
