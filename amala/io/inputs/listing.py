"""From what a user names (arrays, files, folders, list files, stacks) to one entry an image."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

from amala._errors import InputError, reading
from amala._gaps import is_gap, says_gap
from amala.io.inputs import bids, decathlon, folders
from amala.io.inputs.array_files import ARRAY_PART, in_array_file
from amala.io.inputs.conventions import IMAGE, LABELS, MASK, role_in, role_of_folder
from amala.io.inputs.entries import Entry
from amala.io.inputs.findings import Listing
from amala.io.inputs.list_files import Listed, listed_in_file, listed_in_rows
from amala.io.inputs.selection import is_one_subject
from amala.io.inputs.series import find_series, with_slices_joined
from amala.io.inputs.tables import rows_in_memory
from amala.io.readers import formats

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from numpy.typing import ArrayLike

    from amala.io.inputs.sources import Source

ImageLike: TypeAlias = "str | os.PathLike[str] | ArrayLike | SpatialImage | Entry | Source"
# One of those, which may stand for many images, or several. Among label maps and masks, None is a missing one.
Images: TypeAlias = "ImageLike | Iterable[ImageLike | None]"

_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".lst", ".list", "")
_BELOW = "a subfolder's files are read only if it is named"
_UNREAD = f"the formats that are read are {formats.KNOWN_FORMATS}"


@dataclass(frozen=True)
class Lister:
    noun: str = IMAGE  # what messages call the things listed
    ndim: int | None = None  # the axes of one image, where the caller knows them
    has_channels: bool = False  # arrays have one more axis, at the end
    has_columns: bool = False  # a table may have a column of images for each channel
    descend: bool = False  # take image files from subfolders too

    def listing(self, inputs: Any) -> Listing:
        found = Listing()
        if is_path(inputs) or _is_nibabel(inputs):
            inputs = [inputs]
        if _is_stack(inputs):
            found.places += self._in_stack(np.asanyarray(inputs))
        elif rows := rows_in_memory(inputs):
            found.places += self._in_table(
                listed_in_rows([rows], "the table", [Path()], self.noun, self.has_columns), inputs, found
            )
        elif not isinstance(inputs, Iterable) or isinstance(inputs, bytes) or hasattr(inputs, "tocsr"):
            raise InputError(f"{self.noun}s must be an array, a path or a list, not a {type(inputs).__name__}")
        else:
            self._add_items(list(inputs), found)
        found.note_order(inputs)
        halves = folders.second_halves(list({entry.path for entry in found.entries if entry.path}))
        found.places = with_slices_joined([entry for entry in found.places if not (entry and entry.path in halves)])
        return found

    def single(self, item: ImageLike, index: int = 0) -> Entry:
        """The one image that a path, an array or a nibabel image stands for."""
        found = self.listing(item).entries if is_path(item) else [self._in_memory(item, index)]
        if len(found) != 1:
            raise InputError(f"{item!s}: holds {len(found)} {self.noun}s, where one is needed")
        return found[0]

    def _add_items(self, items: list[Any], found: Listing) -> None:
        for item in items:
            if is_gap(item) or (len(items) > 1 and says_gap(item) and not os.path.exists(item)):
                if self.noun == IMAGE:
                    raise InputError(f"image {len(found.places)}: is missing ({item!r}); leave out its row")
                found.places.append(None)
            elif isinstance(item, str) and not item:
                raise InputError(f"the path of the {self.noun}s is empty")
            elif is_path(item):
                path = Path(os.path.expanduser(item))
                found.places += self._at(path, found, is_alone=len(items) == 1)
                if len(items) == 1:
                    found.has_order = not path.is_dir() and path.name != decathlon.DESCRIPTION
                    found.is_one_file = path.is_file()
            else:
                found.places.append(self._in_memory(item, len(found.places)))

    def _in_memory(self, item: Any, index: int) -> Entry:
        if isinstance(item, Entry):
            return item
        origin, stem = f"{self.noun} {index}", f"image_{index:04d}"
        if _is_nibabel(item):
            if file := item.get_filename():
                return replace(Entry.of_file(Path(file)), content=item)
            return Entry(origin, stem, content=item)
        if type(item).__module__.partition(".")[0] in ("SimpleITK", "ants", "itk"):
            raise InputError(f"{origin}: give the path of its file, a nibabel image or an array")
        try:
            return Entry(origin, stem, content=item if np.ma.isMaskedArray(item) else np.asarray(item))
        except (ValueError, TypeError) as error:
            raise InputError(f"{origin}: is not an array, a path or a nibabel image") from error

    def _in_stack(self, stack: np.ndarray) -> list[Entry]:
        n_axes = stack.ndim - self.has_channels
        if n_axes == self.ndim:
            return [self._in_memory(stack, 0)]
        if n_axes < 3:
            raise InputError(
                f"the array of {self.noun}s has shape {stack.shape}, where (n, height, width) or "
                "(n, x, y, z) is needed; reshape flattened images, and put a single one in a list"
            )
        return [self._in_memory(image, index) for index, image in enumerate(stack)]

    def _at(self, path: Path, found: Listing, is_alone: bool, lists_allowed: bool = True) -> Sequence[Entry | None]:
        with reading(path):
            if path.is_dir():
                return self._in_folder(path, found)
            if not os.path.exists(path):
                part = ARRAY_PART.fullmatch(str(path))
                if part and os.path.isfile(part["file"]):
                    return in_array_file(
                        Path(part["file"]), self.noun, self._most_axes(is_alone), *part.group("member", "rows")
                    )
                if matches := folders.matching(path):
                    return self._among_matches(matches, path, found)
                raise InputError(f"{path}: no such file or folder")
            if not path.is_file():
                raise InputError(f"{path}: is a pipe or device, not a file")
            if formats.reader_of(path) or formats.is_dicom(path):
                return self._in_image_file(path, is_alone)
            if path.name == decathlon.DESCRIPTION and decathlon.is_root(path.parent):
                return self._in_folder(path.parent, found)
            if lists_allowed and path.suffix.lower() in _LIST_SUFFIXES:
                if self.noun == IMAGE and (files := bids.files_of_table(path)):
                    bids.offer_derivatives(path.parent, found)
                    return self._found_in_folder(files, found)
                return self._in_table(listed_in_file(path, self.noun, self.has_columns), path, found)
        raise InputError(f"{path}: is not a list file (.txt, .csv) or a known format: {formats.KNOWN_FORMATS}")

    def _among_matches(self, matches: list[Path], pattern: Path, found: Listing) -> list[Entry | None]:
        """As in a folder, sidecars are no fault. ** matches the folders too, whose files it has matched already."""
        images = [path for path in matches if path.is_file() and (formats.reader_of(path) or formats.is_dicom(path))]
        kept = set(images) | {path for path in matches if not path.is_file() and not (images and "**" in str(pattern))}
        found.unused[_UNREAD] += [
            Entry.of_file(path) for path in matches if path not in kept and folders.is_unread(path)
        ]
        return [entry for path in matches if path in kept or not kept for entry in self._at(path, found, False, False)]

    def _in_table(self, listed: Listed, table: Any, found: Listing) -> list[Entry | None]:
        places: list[Entry | None] = []
        for row, path in enumerate(listed.paths):
            entries = list(filter(None, self._at(path, found, len(listed.paths) == 1, False))) if path else []
            places += entries or [None]
            files = {name: file for name, column in listed.channels.items() if (file := column[row])}
            if self.noun == IMAGE and files:
                found.columns[entries[0]] = dict.fromkeys(listed.channels) | {x: self.single(files[x]) for x in files}
            elif listed.images and (image := listed.images[row]):
                found.rows += [(file, entries) for file in files.values() or [image]]
            if path and listed.is_headed:
                found.declared.add(Path(os.path.abspath(path)))
        for role in listed.other_roles:
            found.offers[role].append(table)
        found.unchosen.update(listed.unread)
        return places

    def _in_folder(self, folder: Path, found: Listing) -> Sequence[Entry | None]:
        if self.noun in decathlon.FOLDERS and decathlon.is_root(folder):
            return self._in_decathlon(folder, found)
        if not self.descend and (files := bids.files_in(folder)):
            bids.survey_root(folder, files)
            bids.offer_derivatives(folder, found)
            return self._found_in_folder(files, found)
        files, files_below, slices, unread = folders.contents(folder)
        found.unused[_UNREAD] += map(Entry.of_file, unread)
        series = find_series(slices, folder) if slices else []
        if self.descend or (not files and not series and _has_folder_a_subject(files_below, folder)):
            files, files_below = files + files_below, []
        if not files and not series and files_below:
            by_role = {role_of_folder(home): home for home in sorted(folder.iterdir()) if home.is_dir()}
            if self.noun == IMAGE and IMAGE in by_role:
                return self._in_sorted_folder(by_role, files_below, found)
            example = min(files_below, key=lambda file: role_in(str(file.relative_to(folder))) in (LABELS, MASK)).parent
            raise InputError(f"{folder}: holds no {self.noun}s itself; name the folders that do, such as {example}")
        if not files and not series:
            raise InputError(f"{folder}: holds no {self.noun}s in a known format: {formats.KNOWN_FORMATS}")
        found.unused[_BELOW] += map(Entry.of_file, files_below)
        return self._found_in_folder(files, found, is_alone=len(files) == 1 and not series) + series

    def _in_sorted_folder(self, by_role: dict, files: list[Path], found: Listing) -> Sequence[Entry | None]:
        """One with a subfolder called images, and perhaps one called labels."""
        found.offers[LABELS] += [by_role[LABELS]] if LABELS in by_role else []
        taken = [by_role[role] for role in (IMAGE, LABELS) if role in by_role]
        found.unused[_BELOW] += [Entry.of_file(file) for file in files if not any(map(file.is_relative_to, taken))]
        return self._in_folder(by_role[IMAGE], found)

    def _in_decathlon(self, root: Path, found: Listing) -> Sequence[Entry | None]:
        rows, entries = decathlon.training_rows(root), None
        if rows and (self.noun == IMAGE or "label" in rows[0].cells):
            listed = listed_in_rows([rows], str(root / decathlon.DESCRIPTION), [root], self.noun)
            entries = self._in_table(listed._replace(other_roles=[]), root, found)
        places = entries or self._in_folder(root / decathlon.FOLDERS[self.noun], found)
        if self.noun == IMAGE:
            decathlon.survey_root(root, list(filter(None, places)))
            found.offers[LABELS] += [root] * (root / decathlon.FOLDERS[LABELS]).is_dir()
        return places

    def _found_in_folder(self, files: list[Path], found: Listing, is_alone: bool = False) -> list[Entry]:
        entries = [entry for file in files for entry in self._in_image_file(file, is_alone)]
        found.from_folders.update(entry.path for entry in entries)
        return entries

    def _in_image_file(self, path: Path, is_alone: bool) -> list[Entry]:
        is_array = formats.reader_of(path) == "arrays"
        return in_array_file(path, self.noun, self._most_axes(is_alone)) if is_array else [Entry.of_file(path)]

    def _most_axes(self, is_alone: bool) -> int:
        """Of an array that is one image. Three axes are a stack in a file given alone, and else one volume."""
        return (self.ndim or (2 if is_alone else 3)) + self.has_channels


def is_path(item: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(item, str | os.PathLike)


def holds_images(value: Any) -> bool:
    """Whether it stands for images, where it might as well be their classes."""
    if is_path(value) or _is_nibabel(value):
        return True
    if _is_stack(value):
        return np.ndim(value) > 2
    return isinstance(value, Collection) and any(
        bool(formats.reader_of(Path(item))) if is_path(item) else getattr(item, "ndim", 0) > 1 for item in value
    )


def _is_stack(inputs: Any) -> bool:
    if not hasattr(inputs, "__array__") or (array := np.asarray(inputs)).dtype.kind in "OUS":
        return False
    return not (array.ndim == 1 and array.size and (array != array).all())  # a column of paths that is all blank


def _has_folder_a_subject(files: list[Path], root: Path) -> bool:
    """Only then are subfolders read unasked. Otherwise they are likelier to part images from labels, or classes."""
    homes = defaultdict(list)
    for file in files:
        homes[file.parent.relative_to(root)].append(Entry.of_file(file))
    are_subjects = all(is_one_subject(own) and role_in(str(home)) in (None, IMAGE) for home, own in homes.items())
    return are_subjects and len({home.parts[0] for home in homes}) == len(homes) > 1


def _is_nibabel(item: object) -> bool:
    return hasattr(item, "dataobj") and hasattr(item, "affine")
