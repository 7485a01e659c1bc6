"""Which of the files that were listed as images are subjects: not their labels, masks or other contrasts."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path

from amala._feedback import some_of, warn
from amala.io.inputs import bids, decathlon
from amala.io.inputs.conventions import (
    IMAGE,
    LABELS,
    OPTIONS,
    advice_for,
    fields,
    identity,
    is_contrast,
    numbers_in,
    participant_of,
    role_of,
    role_of_folder,
)
from amala.io.inputs.entries import Entry
from amala.io.inputs.findings import Listing, counted
from amala.io.inputs.matching import match_names

_PREFERRED = ("", "t1w", "t1", "t1n", "mprage", "_0000", "t2w", "t2")  # "" is a name that says none
_BIDS_CONTRAST = re.compile("_(?:ce|echo|flip|inv|mt|part|space|desc|label|res)-[^_]+")

Scan = tuple[object, str]  # whose it is, and its contrast


def select_subjects(listing: Listing, given: Mapping[str, Listing]) -> list[Entry]:
    """Narrow the listing, and return the files in it that seem to be the label maps of the rest."""
    images, beside = _without_partners(listing, given)
    listing.places = list(_one_contrast(images, listing))
    counts = Counter(participant_of(image) for image in listing.entries if image.path in listing.from_folders)
    if repeated := [name for name, count in counts.items() if name and count > 1]:
        warn(f"each session or run counts as an image of its own, for {some_of(repeated)}")
    files = Counter((image.origin, image.path) for image in listing.entries if image.has_own_name)
    if twice := [origin for (origin, _), count in files.items() if count > 1]:
        warn(f"{some_of(twice)}: is listed more than once, and counts each time")
    return beside


def is_one_subject(files: list[Entry]) -> bool:
    """Whether the files of a folder differ in nothing but their role and contrast."""
    return len({_by_word(entry)[0] for entry in files if role_of(entry) == IMAGE}) == 1


def _without_partners(listing: Listing, given: Mapping[str, Listing]) -> tuple[list[Entry], list[Entry]]:
    entries = listing.entries
    paths = {entry.path for entry in entries}
    told: dict[Path | None, str] = {}
    for noun, partners in given.items():
        if not paths <= (theirs := {entry.path for entry in partners.entries if entry.has_own_name}):
            told |= dict.fromkeys(theirs, noun)
    by_role = defaultdict(list)
    # Folders called "mask" and "no_mask" are classes, so a folder's name counts only beside one called "images".
    by_folder = any(role_of_folder(home) == IMAGE for home in {path.parent for path in paths if path})
    for entry in entries:
        role = role_of(entry, by_folder)
        by_role[IMAGE if entry.path in listing.declared else told.get(entry.path, role)].append(entry)
    images = by_role.pop(IMAGE, [])
    if not images:  # an atlas of label maps or masks is a thing to want
        return entries, []
    named = [image for image in images if image.has_own_name] if by_role else []
    named = list({scan[0]: image for image, scan in zip(named, _scans(named)[0], strict=True)}.values())  # one each
    aside, beside = set(), []
    for role, files in by_role.items():
        if not match_names(named, files).is_credible:  # then a subject may merely be called so, unlike "brain_mask"
            doubtful = [x for x in files if x.path not in listing.from_folders or numbers_in(identity(x.stem))]
            if doubtful:
                warn(f"{some_of(entry.origin for entry in doubtful)}: taken as an image, though named like a {role}")
            kept = set(doubtful)
            files = [entry for entry in files if entry not in kept]
        elif role == LABELS:
            beside = files
        aside.update(files)
        listing.unused[advice_for(role)] += files
    return [entry for entry in entries if entry not in aside], beside


def _one_contrast(images: list[Entry], listing: Listing) -> list[Entry]:
    """From folders one contrast is taken. Files that were named are all taken, and the mixture is pointed out."""
    if not all(image.has_own_name and not image.slices for image in images):
        return images
    scans, is_certain = _scans(images)
    subjects = defaultdict(set)
    for subject, contrast in scans:
        subjects[contrast].add(subject)
    if len(subjects) < 2:
        return images
    names = {contrast: contrast or "the plain names" for contrast in subjects}
    if not is_certain or not all(image.path in listing.from_folders for image in images):
        warn(
            f"the images seem to be of several kinds ({some_of(names.values(), 6)}), and each counts as a subject; "
            "choose one kind with a wildcard, and give label maps to " + OPTIONS[LABELS]
        )
        return images
    anatomical = {scan[1] for image, scan in zip(images, scans, strict=True) if _datatype(image) == "anat"}
    counts = {contrast: len(subjects[contrast]) for contrast in sorted(anatomical or subjects)}
    common = [contrast for contrast, count in counts.items() if 2 * count > max(counts.values())]
    chosen = min(common, key=lambda each: ((*_PREFERRED, each.lower()).index(each.lower()), -counts[each]))
    others = some_of((f"{names[x]} ({counted(len(subjects[x]), 'file')})" for x in subjects if x != chosen), 6)
    warn(f"took {names[chosen]} and passed over {others}: one contrast or channel is read; choose with a wildcard")
    kept = [image for image, scan in zip(images, scans, strict=True) if scan[1] == chosen]
    present = {participant_of(image) or scan[0] for image, scan in zip(images, scans, strict=True) if scan[1] == chosen}
    lost = {participant_of(image) or scan[0]: image for image, scan in zip(images, scans, strict=True)}
    reason = f"no image of that subject is {names[chosen]}"
    listing.unused[reason] += [image for subject, image in lost.items() if subject not in present]
    return kept


def _scans(images: list[Entry]) -> tuple[list[Scan], bool]:
    """By the first convention that the names follow, and whether that is certain."""
    if all(participant_of(image) and _datatype(image) for image in images):
        return list(map(_by_entities, images)), True
    channels, is_certain = decathlon.channels_of(images)
    if channels:
        return list(channels), is_certain
    scans = list(map(_by_word, images))
    if len({subject for subject, _ in scans}) < len(set(scans)):
        words = {word for image in images for word in fields(image.stem) if re.fullmatch(r"t\d+", word)}
        if words <= {"t1", "t2"}:  # else they are times; these two alone may be either
            return scans, not {contrast for _, contrast in scans} <= words
    return _by_ending(images), False


def _datatype(image: Entry) -> str | None:
    return image.path.parent.name if image.path and image.path.parent.name in bids.DATATYPES else None


def _by_entities(image: Entry) -> Scan:
    source, suffix = image.stem.rsplit("_", 1)
    return _BIDS_CONTRAST.sub("", source), ("".join(_BIDS_CONTRAST.findall(source)) + "_" + suffix)[1:]


def _by_word(image: Entry) -> Scan:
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
