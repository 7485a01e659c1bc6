"""The scans in a DICOM export, without its copies, localizers and screen shots."""

import hashlib
import itertools
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from amala._errors import reading
from amala._feedback import some_of, warn
from amala.io.inputs.conventions import n_shared
from amala.io.inputs.entries import Entry
from amala.io.inputs.findings import counted, pass_over
from amala.io.readers import formats

if TYPE_CHECKING:
    from amala.io.readers.dicom import DicomFile

_SERIES_UID, _INSTANCE_NUMBER, _POSITION, _IMAGE_TYPE = "0020|000e", "0020|0013", "0020|0032", "0008|0008"
_CLASS, _PATIENT, _STUDY, _DESCRIPTION = "0008|0016", "0010|0020", "0020|000d", "0008|103e"
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
# Some makers mark a localizer in its type, and others only in its description.
_NO_SCAN = re.compile("locali[sz]er|scout|survey|topogram|screen.?(save|shot)|dose.?(report|info)", re.IGNORECASE)

Digest = Callable[["DicomFile"], bytes]


def find_series(slices: list[Path], root: Path | None) -> list[Entry]:
    """A series is named after the subfolder of `root` that it has to itself, or else after its own folder."""
    from amala.io.readers import dicom

    digest, stacks, copies = cache(_digest), [], []
    read: set[str] = set()
    for paths in _grouped(slices, lambda path: path.parent):
        for number, files in dicom.group_series(paths):
            read.update(file.name for file in files)
            kept = _without_copies(files, digest)
            copies += [file.name for file in files if file not in kept]
            stacks += [_entry(part, number) for part in _grouped(kept, _is_marked)]
    others = [name for name in map(str, slices) if name not in read]
    pass_over(others, "DICOM reports, plans, structure sets and segmentations are not read")
    pass_over(copies, "copies of other slices")
    scans = _one_contrast(_scans_among(_joined(stacks, digest)))

    n_here = Counter(entry.path for entry in scans)
    tops = [_top(entry, root) for entry in scans]
    n_below = Counter(tops)
    named = []
    for entry, top in zip(scans, tops, strict=True):
        if len(entry.slices) > 1 and n_here[entry.path] == 1:
            entry = _entry(entry.slices)
        named.append(replace(entry, stem=top) if top and n_below[top] == 1 else entry)
    return named


def with_slices_joined(entries: list[Entry | None]) -> list[Entry | None]:
    """DICOM files that were named one by one, as a shell's *.dcm does, make up their series. So do folders."""

    def is_loose(entry: Entry) -> bool:
        is_file = entry.content is None and not entry.slices
        return is_file and entry.path is not None and formats.reader_of(entry.path) in (None, "dicom")

    found = _joined([entry for entry in entries if entry and entry.slices])
    paths = list(dict.fromkeys(entry.path for entry in entries if entry and entry.path and is_loose(entry)))
    if len(paths) > 1:
        found += find_series(paths, Path(os.path.commonpath(paths)) if len({p.anchor for p in paths}) == 1 else None)
    whole_of = {file: series for series in found for file in series.slices}
    series_of = {Path(os.path.abspath(file.path)): series for file, series in whole_of.items()}
    joined: dict[object, Entry | None] = {}
    for index, entry in enumerate(entries):
        if entry and entry.slices:
            joined[whole_of[entry.slices[0]]] = whole_of[entry.slices[0]]
        elif entry is None or len(paths) < 2 or not is_loose(entry):
            joined[index] = entry
        elif entry.path in series_of:  # else it is a report or the like
            series = series_of[entry.path]
            if len(series.slices) > 1:
                joined[series] = series
            else:
                joined[index] = replace(entry, slices=series.slices)
    return list(joined.values())


def _grouped(items: Iterable, key: Callable) -> list[list]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _entry(files: Iterable["DicomFile"], number: str = "") -> Entry:
    slices = tuple(files)
    if len(slices) == 1:
        return replace(Entry.of_file(Path(slices[0].name)), slices=slices)
    folder = Path(os.path.commonpath({Path(file.name).parent for file in slices}))
    place = Path(os.path.abspath(folder))
    if number:
        return Entry(f"{folder} (series {number})", f"{place.name}_{number}", place, slices=slices)
    return Entry(str(folder), place.name, place, slices=slices)


def _top(entry: Entry, root: Path | None) -> str:
    assert entry.path is not None
    folder = entry.path if len(entry.slices) > 1 else entry.path.parent
    return "".join(folder.relative_to(os.path.abspath(root)).parts[:1]) if root else ""


def _tag(entry: Entry, tag: str) -> str:
    return entry.slices[0].tags.get(tag, "")


def _spot(file: "DicomFile") -> tuple[str, str]:
    return file.tags[_POSITION], file.tags[_INSTANCE_NUMBER]


def _digest(file: "DicomFile") -> bytes:
    from amala.io.readers import itk

    with reading(file.name):
        return hashlib.sha256(itk.read_voxels(file.path, "GDCMImageIO", file.name).tobytes()).digest()


def _without_copies(files: list["DicomFile"], digest: Digest) -> dict["DicomFile", None]:
    """Told by their pixels, since a second export may renew the UIDs, and an anonymiser may make them all alike."""
    kept = []
    for rivals in _grouped(sorted(files, key=lambda file: len(file.name)), _spot):
        kept += rivals if len(rivals) == 1 else [same[0] for same in _grouped(rivals, digest)]
    originals = set(kept)
    return dict.fromkeys(file for file in files if file in originals)


def _joined(stacks: list[Entry], digest: Digest | None = None) -> list[Entry]:
    """The parts of one series from several folders. Only with `digest` may they overlap, in identical slices."""
    wholes: dict[tuple, list[Entry]] = defaultdict(list)
    current: dict[Entry, Entry] = {}
    copies = []
    for stack in stacks:
        first = stack.slices[0]
        known = wholes[_tag(stack, _SERIES_UID) or stack, _tag(stack, _PATIENT), _is_marked(first)]
        for start in known:
            whole = current[start]
            if not first.stacks_with(whole.slices[0]) or len(whole.slices) + len(stack.slices) == 2:
                continue  # two lone slices in folders of their own are two pictures
            held = {file.tags[_POSITION]: file for file in whole.slices}
            twins = {file: held[file.tags[_POSITION]] for file in stack.slices if file.tags[_POSITION] in held}
            if _are_in_line(whole, stack) and all(digest and digest(a) == digest(b) for a, b in twins.items()):
                copies += [file.name for file in twins]
                if new := [file for file in stack.slices if file not in twins]:
                    current[start] = _entry([*whole.slices, *new])
                break
        else:
            known.append(stack)
            current[stack] = stack
    pass_over(copies, "copies of other slices")
    return list(current.values())


def _are_in_line(one: Entry, other: Entry) -> bool:
    """Converters give many subjects one UID, so the parts must also be those of one stack."""
    origins = np.array([file.grid_to_world[:3, 3] for file in (*one.slices, *other.slices)])
    spread = np.linalg.svd(origins - origins.mean(axis=0), compute_uv=False)
    return bool(spread[1] <= 1e-2 * spread[0])


def _is_marked(file: "DicomFile") -> bool:
    return _NO_SCAN.search(f"{file.tags[_IMAGE_TYPE]} {file.tags.get(_DESCRIPTION, '')}") is not None


def _is_volume(entry: Entry) -> bool:
    return len(entry.slices) > 1 or entry.slices[0].shape[2] > 1


def _by_subject(entries: list[Entry]) -> list[list[Entry]]:
    """By the headers, or else by the first folders that differ."""
    groups = _grouped(entries, lambda entry: (_tag(entry, _PATIENT), _tag(entry, _STUDY)))
    # One ID for all is one visit if its series are of several kinds, and else the work of an anonymiser.
    is_one_visit = len({_tag(entry, _DESCRIPTION) for entry in entries if _tag(entry, _STUDY)}) > 1
    if len(groups) > 1 or is_one_visit:
        return groups
    homes = {entry: entry.slices[0].path.parent.parts for entry in entries}
    depth = n_shared(homes.values())
    return _grouped(entries, lambda entry: homes[entry][: depth + 1])


def _scans_among(stacks: list[Entry]) -> list[Entry]:
    """Nothing is passed over unless something better is there."""
    has_volumes = any(_is_volume(stack) and not _is_marked(stack.slices[0]) for stack in stacks)
    extras = {stack for stack in stacks if _is_marked(stack.slices[0])}
    if has_volumes:
        pictures = (stack for stack in stacks if not _is_volume(stack))
        extras.update(stack for stack in pictures if _tag(stack, _CLASS).startswith(_SECONDARY_CAPTURE))
    for own in _by_subject([stack for stack in stacks if stack not in extras]):
        if volumes := list(filter(_is_volume, own)):
            originals = [stack for stack in volumes if not _tag(stack, _IMAGE_TYPE).startswith("DERIVED")]
            extras.update(set(own) - set(originals or volumes))
    if len(extras) == len(stacks):
        return stacks
    reason = "localizers, screen shots and derived images are not read beside the scans"
    pass_over([stack.origin for stack in stacks if stack in extras], reason)
    return [stack for stack in stacks if stack not in extras]


def _one_contrast(scans: list[Entry]) -> list[Entry]:
    """Of several volumes a subject, the kind that every subject has: T1 if it can be, and else the finest."""
    subjects = _by_subject(list(filter(_is_volume, scans)))
    kinds = [{_tag(scan, _DESCRIPTION) for scan in own} for own in subjects]
    if len(subjects) > 1 and max(map(len, kinds)) > 1 and (shared := set.intersection(*kinds) - {""}):
        sizes: Counter[str] = Counter()
        for scan in itertools.chain(*subjects):
            sizes[_tag(scan, _DESCRIPTION)] += len(scan.slices) * scan.slices[0].shape[2]
        chosen = max(sorted(shared), key=lambda kind: (bool(re.search("t1|mp.?rage", kind.lower())), sizes[kind]))
        others = some_of(repr(kind) for kind in sorted(sizes) if kind != chosen)
        warn(f"took the series '{chosen}' and passed over {others}: name the folders of another to use it instead")
        scans = [scan for scan in scans if _tag(scan, _DESCRIPTION) == chosen]
        subjects = _by_subject(scans)
    if repeated := [own for own in subjects if len(own) > 1]:
        warn(
            f"several series count as images of their own in {counted(len(repeated), 'subject')}, such as "
            f"{some_of(scan.origin for scan in repeated[0])}; name the folders or files of one series a subject"
        )
    return scans
