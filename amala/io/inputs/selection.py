"""Which of the files that were listed as images are subjects: not their labels, masks or other contrasts."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from amala._feedback import some_of, warn
from amala.io.inputs.channels import OPTION, group_channels
from amala.io.inputs.contrasts import by_word, datatype_of, rank_of, scans_of
from amala.io.inputs.conventions import (
    IMAGE,
    LABELS,
    OPTIONS,
    advice_for,
    identity,
    numbers_in,
    participant_of,
    role_of,
    role_of_folder,
)
from amala.io.inputs.entries import Entry
from amala.io.inputs.findings import Listing, counted
from amala.io.inputs.matching import match_names


def select_subjects(
    listing: Listing,
    given: Mapping[str, Listing],
    wanted: Sequence[int | str] | None = None,
    known: Sequence[str] | None = None,
) -> list[Entry]:
    """Narrow the listing, and return the files in it that seem to be the label maps of the rest.

    With `wanted` channels, as in `group_channels`, the first file that a subject has stands for it.
    """
    images, beside = _without_partners(listing, given)
    if wanted is None:
        listing.places = list(_one_contrast(images, listing))
    else:
        listing.channels = group_channels(images, listing, wanted, known)
        listing.places = [next(channel.entry for channel in row if channel.entry) for row in listing.channels]
    counts = Counter(participant_of(image) for image in listing.entries if image.path in listing.from_folders)
    if repeated := [name for name, count in counts.items() if name and count > 1]:
        warn(f"each session or run counts as an image of its own, for {some_of(repeated)}")
    files = Counter((image.origin, image.path) for image in listing.entries if image.has_own_name)
    if twice := [origin for (origin, _), count in files.items() if count > 1]:
        warn(f"{some_of(twice)}: is listed more than once, and counts each time")
    return beside


def is_one_subject(files: list[Entry]) -> bool:
    """Whether the files of a folder differ in nothing but their role and contrast."""
    return len({by_word(entry)[0] for entry in files if role_of(entry) == IMAGE}) == 1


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
    named = list({scan[0]: image for image, scan in zip(named, scans_of(named)[0], strict=True)}.values())  # one each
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
    scans, is_certain = scans_of(images)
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
    anatomical = {scan[1] for image, scan in zip(images, scans, strict=True) if datatype_of(image) == "anat"}
    counts = {contrast: len(subjects[contrast]) for contrast in sorted(anatomical or subjects)}
    common = [contrast for contrast, count in counts.items() if 2 * count > max(counts.values())]
    chosen = min(common, key=lambda each: (rank_of(each), -counts[each]))
    others = some_of((f"{names[x]} ({counted(len(subjects[x]), 'file')})" for x in subjects if x != chosen), 6)
    warn(f"took {names[chosen]} and passed over {others}: one contrast is read; choose another, or all, with {OPTION}")
    kept = [image for image, scan in zip(images, scans, strict=True) if scan[1] == chosen]
    present = {participant_of(image) or scan[0] for image, scan in zip(images, scans, strict=True) if scan[1] == chosen}
    lost = {participant_of(image) or scan[0]: image for image, scan in zip(images, scans, strict=True)}
    reason = f"no image of that subject is {names[chosen]}"
    listing.unused[reason] += [image for subject, image in lost.items() if subject not in present]
    return kept
