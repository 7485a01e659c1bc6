"""What the names of files say of whose they are, and of their contrast."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from amala.io.inputs import bids, decathlon
from amala.io.inputs.conventions import fields, is_contrast, n_shared, participant_of
from amala.io.inputs.entries import Entry

_PREFERRED = ("", "t1w", "t1", "t1n", "mprage", "_0000", "t2w", "t2")  # "" is a name that says none
_BIDS_CONTRAST = re.compile("_(?:ce|echo|flip|inv|mt|part|space|desc|label|res)-[^_]+")
_MOST_CHANNELS = 16  # more names are likelier those of subjects

Scan = tuple[object, str]  # whose it is, and its contrast


def rank_of(contrast: str) -> int:
    """Lowest for the one that shows anatomy best."""
    return (*_PREFERRED, contrast.lower()).index(contrast.lower())


def anatomical(images: list[Entry]) -> list[Entry]:
    """Of a BIDS folder's, if it has any; or else all."""
    return [image for image in images if datatype_of(image) == "anat"] or images


def in_order(names: list[str], images: list[Entry]) -> list[str]:
    """Folders were given in an order. The files of one folder have none."""
    homes = [image.path and image.path.parent for image in images]
    has_folder_each = len(set(homes)) == len(names) and not any(map(datatype_of, images))
    return (
        names
        if has_folder_each
        else sorted(names, key=lambda name: (rank_of(name), len(name) * name[-1:].isdecimal(), name))
    )


def channels_by_name(images: list[Entry]) -> list[Scan]:
    """By the first convention under which a subject has several files. If none does, each file is a subject."""
    lone: list[Scan] = []
    for scans in _groupings(images):
        names, subjects = {name for _, name in scans}, {subject for subject, _ in scans}
        if all(names) and len(subjects) < len(set(scans)):
            return scans
        lone = lone or scans * all(names)
    return [(row, lone[row][1] if lone else "image") for row in range(len(images))]


def _groupings(images: list[Entry]) -> Iterator[list[Scan]]:
    if not all(image.has_own_name for image in images):
        return
    homes = [image.path.parent for image in images if image.path]
    if all(participant_of(image) and datatype_of(image) for image in images):
        scans = list(map(_by_entities, images))
        visits: list[Scan] = [(home.parent, name) for home, (_, name) in zip(homes, scans, strict=True)]
        yield visits if len(set(visits)) == len(visits) else scans  # acq- and run- may differ between contrasts
        return
    if numbered := decathlon.channels_of(images)[0]:
        yield [(case, str(int(number[1:]))) for case, number in numbered]
        return
    for split in (_at_contrast, _at_ending):
        scans = [split(image.stem) for image in images]
        if len({name for _, name in scans}) <= (
            _MOST_CHANNELS if split is _at_contrast else min(_MOST_CHANNELS, len(scans) / 2)
        ):
            yield [((home, subject), name) for home, (subject, name) in zip(homes, scans, strict=True)]
            yield scans
    if len(set(homes)) <= _MOST_CHANNELS:
        yield [(_at_contrast(image.stem)[0], name) for image, name in zip(images, _told_apart(homes), strict=True)]


def _at_contrast(stem: str) -> Scan:
    words = re.findall(r"[^\W_]+", stem)
    rest = tuple(word.casefold() for word in words if not is_contrast(word.casefold()))
    return rest, "_".join(word for word in words if is_contrast(word.casefold()))


def _at_ending(stem: str) -> Scan:
    """As in s1_dapi and s1_ch2. A bare number counts subjects."""
    found = re.fullmatch(r"(.+)[\W_]([^\W\d_][^\W_]*)", stem)
    return (found[1], found[2]) if found else (stem, "")


def _told_apart(folders: list[Path]) -> list[str]:
    """What differs in their paths, or the name of the only one."""
    paths = [folder.parts for folder in folders]
    first = min(n_shared(paths), min(map(len, paths)) - 1)
    n_last = n_shared(path[:first:-1] for path in paths)
    return ["_".join(path[first : len(path) - n_last]) for path in paths]


def scans_of(images: list[Entry]) -> tuple[list[Scan], bool]:
    """By the first convention that the names follow, and whether that is certain."""
    if all(participant_of(image) and datatype_of(image) for image in images):
        return list(map(_by_entities, images)), True
    channels, is_certain = decathlon.channels_of(images)
    if channels:
        return list(channels), is_certain
    scans = list(map(by_word, images))
    if len({subject for subject, _ in scans}) < len(set(scans)):
        words = {word for image in images for word in fields(image.stem) if re.fullmatch(r"t\d+", word)}
        if words <= {"t1", "t2"}:  # else they are times; these two alone may be either
            return scans, not {contrast for _, contrast in scans} <= words
    return _by_ending(images), False


def datatype_of(image: Entry) -> str | None:
    return image.path.parent.name if image.path and image.path.parent.name in bids.DATATYPES else None


def _by_entities(image: Entry) -> Scan:
    source, suffix = image.stem.rsplit("_", 1)
    return _BIDS_CONTRAST.sub("", source), ("".join(_BIDS_CONTRAST.findall(source)) + "_" + suffix)[1:]


def by_word(image: Entry) -> Scan:
    name = fields(image.stem)
    subject = image.path and image.path.parent, *(word for word in name if not is_contrast(word))
    return subject, "_".join(filter(is_contrast, name))


def _by_ending(images: list[Entry]) -> list[Scan]:
    """Where most names come again with one word more, as s1 and s1_drawn do."""
    names = [(image.path and image.path.parent, *fields(image.stem)) for image in images]
    known = set(names)
    scans = [(x[:-1], f"_{x[-1]}") if x[:-1] in known and not str(x[-1]).isdecimal() else (x, "") for x in names]
    counts = Counter(ending for _, ending in scans)
    return [(name, ending if counts[ending] >= max(2, counts[""] / 2) else "") for name, ending in scans]
