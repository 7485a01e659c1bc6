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
_CHANNEL = re.compile(r"(c|ch|channel|w)?\d+", re.IGNORECASE)
_ENDING = re.compile(r"(?P<subject>.+)[\W_](?P<name>[^\W\d_][^\W_]*)")  # s1_dapi, s1_ch2; a bare number counts subjects
_BEGINNING = re.compile(r"(?P<name>C\d+)-(?P<subject>.+)")  # as ImageJ splits channels
_MOST_CHANNELS = 16  # more names are likelier those of subjects

Scan = tuple[object, str]  # whose it is, and its contrast


def rank_of(contrast: str) -> int:
    """Lowest for the one that shows anatomy best."""
    return (*_PREFERRED, contrast.lower()).index(contrast.lower())


def anatomical(images: list[Entry]) -> list[Entry]:
    """Of a BIDS folder's, if it has any; or else all."""
    return [image for image in images if datatype_of(image) == "anat"] or images


def in_order(names: list[str], files: list[tuple[str, Entry]]) -> list[str]:
    """A folder for each channel was given in an order. Otherwise the files have none."""
    homes = {(name, image.path and image.path.parent) for name, image in files}
    if len(homes) == len(names) == len({home for _, home in homes}) and not any(datatype_of(x) for _, x in files):
        return names
    return sorted(names, key=lambda name: (rank_of(name), len(name) * name[-1:].isdecimal(), name))


def channels_by_name(images: list[Entry]) -> list[Scan]:
    """By the likeliest convention under which a subject has several files. If none does, each file is a subject."""

    def merit(scans: list[Scan]) -> tuple[bool, bool]:
        """Subjects are mostly told apart by numbers, and are more than the channels."""
        names = {name for _, name in scans}
        are_words = all(is_contrast(x.casefold()) or _CHANNEL.fullmatch(x) or not re.search(r"\d$", x) for x in names)
        return are_words, len(names) <= len({subject for subject, _ in scans})

    named = [scans for scans in _groupings(images) if all(name for _, name in scans)]
    named = [scans for scans in named if len({name for _, name in scans}) <= _MOST_CHANNELS]
    grouped = [
        scans for scans in named if len({subject for subject, _ in scans}) < len(set(scans)) and any(merit(scans))
    ]
    if grouped:
        return max(grouped, key=merit)
    lone = [scans for scans in named if len({name for _, name in scans}) == 1 or is_contrast(scans[0][1].casefold())]
    return [(row, (lone or named)[0][row][1] if named else "image") for row in range(len(images))]


def _groupings(images: list[Entry]) -> Iterator[list[Scan]]:
    if not all(image.has_own_name for image in images):
        return
    homes = [image.path.parent for image in images if image.path]
    if all(participant_of(image) and datatype_of(image) for image in images):
        scans = list(map(_by_entities, images))
        visits: list[Scan] = [(home.parent, name) for home, (_, name) in zip(homes, scans, strict=True)]
        yield visits if len(set(visits)) == len(visits) else scans  # acq- and run- may differ between contrasts
        return
    numbered = [re.fullmatch(r"(.*\d)(_00\d\d)", image.stem) for image in images]  # also where a case lacks some
    if cases := decathlon.channels_of(images)[0] or [(x[1], x[2]) for x in numbered if x] * all(numbered):
        yield [(case, str(int(number[1:]))) for case, number in cases]
        return
    by_contrast = [_at_contrast(image.stem) for image in images]
    by_folder = [(subject, name) for (subject, _), name in zip(by_contrast, _told_apart(homes), strict=True)]
    for scans in (by_contrast, *([_at(pattern, image.stem) for image in images] for pattern in (_ENDING, _BEGINNING))):
        if scans is by_contrast or len(images) > 1:
            yield [((home, subject), name) for home, (subject, name) in zip(homes, scans, strict=True)]
            yield scans
    yield by_folder
    yield [(home, image.stem) for home, image in zip(homes, images, strict=True)]


def _at_contrast(stem: str) -> Scan:
    words = re.findall(r"[^\W_]+", stem)
    rest = tuple(word.casefold() for word in words if not is_contrast(word.casefold()))
    return rest, "_".join(word for word in words if is_contrast(word.casefold()))


def _at(pattern: re.Pattern[str], stem: str) -> Scan:
    found = pattern.fullmatch(stem)
    return (found["subject"], found["name"]) if found else (stem, "")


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
