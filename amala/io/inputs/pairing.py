"""Which label map or mask belongs to which image: by a table's rows, by name, or else in order."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from amala._errors import InputError
from amala._feedback import some_of, warn
from amala.io.inputs.conventions import IMAGE, LABELS, MASK, are_of_two_subjects, identity, numbers_in, role_of, words
from amala.io.inputs.crossing import crossed_pairs
from amala.io.inputs.entries import Entry
from amala.io.inputs.findings import Listing, counted, pass_over
from amala.io.inputs.matching import Match, match_names
from amala.io.inputs.naming import folded
from amala.io.readers.formats import reader_of

Partners = list[Entry | None]


def pair(listed: Listing, given: Listing, noun: str, is_asked: bool = True) -> Partners:
    """One partner or None an image. Of files that nobody asked for, spare ones are no fault."""
    images = listed.entries
    found = _by_rows(images, given, noun) or _one_for_all(images, given, noun)
    if found is None and not all(entry.has_own_name for entry in [*images, *given.entries]):
        found = _by_place(listed, given, noun)
    has_order = given.has_order and (listed.has_order or None in given.places)
    if found is None and has_order and len(given.places) == len(images) and not _names_decide(listed, given, noun):
        found = _by_place(listed, given, noun)
    if found is None:
        found = _by_name(images, given.entries, noun, is_asked)
    if noun in (LABELS, MASK):
        _warn_of_reuse(images, found, noun)
    return found


def _by_rows(images: list[Entry], given: Listing, noun: str) -> Partners | None:
    """If the table that lists the partners has these images in its rows."""
    if not given.rows:
        return None
    in_row: dict[str, list[Entry | None]] = defaultdict(list)
    for image_path, partners in given.rows:
        in_row[os.path.realpath(image_path)] += partners or [None]
    owners = defaultdict(list)
    for index, image in enumerate(images):
        # A row may name a folder that holds the image, or one file of a series.
        places = [image.path, *image.path.parents, *(file.path for file in image.slices)] if image.path else []
        owners[next((place for place in map(os.path.realpath, places) if place in in_row), "")].append(index)
    alone = owners.pop("", [])
    if not owners:
        return None
    found: Partners = [None] * len(images)
    for place, indices in owners.items():
        if any(in_row[place]):
            if len(in_row[place]) != len(indices):
                raise InputError(f"{place}: has {counted(len(in_row[place]), noun)} for {counted(len(indices), IMAGE)}")
            for index, partner in zip(indices, in_row[place], strict=True):
                found[index] = partner
    if not any(found):
        warn(f"the table names no {noun} for any of the images")
    elif alone:
        warn(f"{some_of(images[index].origin for index in alone)}: not in the table, so without a {noun}")
    _warn_against_names(images, found, "its row in the table")
    return found


def _one_for_all(images: list[Entry], given: Listing, noun: str) -> Partners | None:
    """A lone partner is a lone image's. A lone mask is every image's, unless it was found by the name of one."""
    if len(given.places) != 1 or (partner := given.places[0]) is None or not (given.has_order or partner.slices):
        return None
    if len(images) == 1:
        return _in_order(images, [partner], noun)
    if noun != MASK:
        return None
    if partner.has_own_name and all(image.has_own_name for image in images):
        match = match_names(images, [partner])
        is_named = match.is_credible and not all(match.partners)
        is_named = is_named or any(are_of_two_subjects(image, partner) for image in images)
        is_namesake = any(folded(image.stem) == folded(partner.stem) for image in images)
        if is_namesake or (is_named and not given.is_one_file):
            return None
        if is_named:
            warn(f"{partner.origin}: masks all {len(images)} images, though it is named after one subject")
    return [partner] * len(images)


def _names_decide(listed: Listing, given: Listing, noun: str) -> bool:
    """Whether two lists of one length have names that say more than their order does."""
    match = match_names(listed.entries, given.entries)
    paired = [found[0] for found in match.partners if found]
    is_clear = all(len(found) < 2 for found in match.partners) and len(set(paired)) == len(paired)
    if not (match.is_credible and is_clear) or 2 * len(paired) < len(given.entries):
        return False
    rows = zip(listed.entries, match.partners, given.places, strict=True)
    moved = [(image, found[0]) for image, found, own in rows if found and found[0] is not own]
    if not moved:  # the rest are other subjects' if they are named as these are
        rest = {word for entry in set(given.entries) - set(paired) for word in words(entry.stem)}
        are_exact = {folded(entry.stem) for entry in paired} <= {folded(image.stem) for image in listed.entries}
        return bool(rest) and (are_exact or bool(numbers_in(rest)) or not rest.isdisjoint(words(paired[0].stem)))
    image, partner = moved[0]
    if listed.index is not None and listed.index.equals(given.index):
        raise InputError(
            f"{partner.origin}: is named after {image.origin}, but stands in another row; "
            "give the whole data frame to pair by rows, or two lists to pair by name"
        )
    if len(paired) == len(given.entries) and folded(image.stem) != folded(partner.stem):
        warn(f"the {noun}s are paired by name, since they are not listed in the order of the images")
    return True


def _by_place(listed: Listing, given: Listing, noun: str) -> Partners:
    """In order, where the two containers give no reason to doubt it."""
    images = listed.entries
    if listed.is_set or given.is_set:
        raise InputError(f"a set has no order by which {noun}s could pair with images; give two lists")
    found = _in_order(images, given.places, noun)
    indexes_differ = listed.index is not None and given.index is not None and not listed.index.equals(given.index)
    if indexes_differ and not _names_confirm(images, found):
        warn(
            f"the {noun}s are paired with the images in order, though their pandas indexes differ; "
            "align them with .loc[images.index] to pair by index, or give two lists to pair in order"
        )
    return found


def _names_confirm(images: list[Entry], partners: Partners) -> bool:
    present = list(filter(None, partners))
    if not present or not all(entry.has_own_name for entry in [*images, *present]):
        return not present
    match = match_names(images, present)
    return match.is_credible and all(own in found for own, found in zip(partners, match.partners, strict=True) if own)


def _in_order(images: list[Entry], partners: Partners, noun: str) -> Partners:
    if len(partners) != len(images):
        first = next((f"{partner.origin}: " for partner in partners if partner and partner.path), "")
        raise InputError(f"{first}{len(partners)} {noun}s cannot pair in order with {len(images)} images")
    _warn_against_names(images, partners, "its place in the list")
    return partners


def _warn_against_names(images: list[Entry], partners: Partners, means: str) -> None:
    present = list({partner.path: partner for partner in partners if partner}.values())
    if not present or not all(entry.has_own_name for entry in [*images, *present]):
        return
    match = match_names(images, present)
    named = [{partner.path for partner in found} for found in match.partners]
    claimed = set().union(*named)
    names_count = match.is_credible and 2 * len(claimed) > len(present)
    doubted = {
        image
        for image, partner, own in zip(images, partners, named, strict=True)
        if partner and partner.path not in own
        if names_count or partner.path in claimed or are_of_two_subjects(image, partner)
    }
    _warn_of_crossed(images, partners, doubted | crossed_pairs(images, partners), means)


def _warn_of_crossed(images: list[Entry], partners: Partners, doubted: set[Entry], means: str) -> None:
    crossed = [
        (image, partner) for image, partner in zip(images, partners, strict=True) if partner and image in doubted
    ]
    for image, partner in crossed[:1]:
        warn(
            f"{partner.origin}: is paired with {image.origin} by {means}, though their names disagree; "
            f"check {counted(len(crossed), 'such pair')}"
        )


def _by_name(images: list[Entry], offered: list[Entry], noun: str, is_asked: bool) -> Partners:
    partners, match = _of_best_kind(images, offered, noun)
    owners: dict[Entry, Entry] = {}
    for image, found in zip(images, match.partners, strict=True):
        if len(found) > 1:
            raise InputError(
                f"{image.origin}: both {found[0].origin} and {found[1].origin} could be its {noun}; "
                "choose with a wildcard, or pair them in a table"
            )
        if found and (owner := owners.setdefault(found[0], image)).path != image.path:
            raise InputError(f"{found[0].origin}: could be the {noun} of {owner.origin} or of {image.origin}")
    alone = [image for image, found in zip(images, match.partners, strict=True) if not found]
    spare = [partner for partner in partners if partner not in owners and partner not in match.variants]
    others = _of_neighbours(images, partners) if spare else set()
    spare = [partner for partner in spare if partner not in others]
    # Images from several folders are a selection, of which nothing tells what it leaves out.
    if spare and (not owners or (is_asked and (alone or len(_homes(images)) == 1 < len(images)))):
        lacking = f", and {alone[0].origin} has no {noun}" if alone else ""
        raise InputError(
            f"{spare[0].origin}: pairs with no image{lacking}; name a {noun} after its image, "
            "as s1_seg after s1, or pair them in a table with the headings image, label and mask"
        )
    pass_over([partner.origin for partner in spare], f"no image goes with such a {noun}")
    variants = [partner.origin for partner in partners if partner in match.variants]
    pass_over(variants, f"another {noun} has a name closer to the image's")
    if alone:
        warn(f"{some_of(image.origin for image in alone)}: has no {noun}; {len(alone)} of {len(images)} lack one")
    if guesses := [f"{partner.stem} with {image.stem}" for partner, image in owners.items() if image in match.doubts]:
        warn(f"{noun}s are paired by a part of their names: {some_of(guesses)}")
    chosen = [found[0] if found else None for found in match.partners]
    _warn_of_crossed(images, chosen, crossed_pairs(images, chosen), "a part of its path")
    return chosen


def _of_best_kind(images: list[Entry], offered: list[Entry], noun: str) -> tuple[list[Entry], Match]:
    """A folder may hold images, labels and masks together. The first kind that pairs at all is meant."""
    own = {image.path for image in images}
    kinds = defaultdict(list)
    for entry in offered:
        kinds["own" if entry.path in own else role_of(entry, by_folder=True)].append(entry)
    other = MASK if noun == LABELS else LABELS
    if noun not in (LABELS, MASK):
        order = [IMAGE, LABELS, MASK]
    elif kinds["own"]:  # then the files that are named like images are images
        order = [noun, other, IMAGE]
    else:  # s1 and s2_seg are of one kind, unless there is s1_seg too
        names = [identity(entry.stem) for entry in kinds[noun]]
        if names and {identity(entry.stem) for entry in kinds[IMAGE]}.isdisjoint(names):
            stems = {folded(image.stem) for image in images}
            kinds[noun] += [entry for entry in kinds[IMAGE] if folded(entry.stem) in stems]
        order = [noun, IMAGE, other]
    pools = [kinds[kind] for kind in order if kinds[kind]]
    if not kinds[noun]:
        pools.append(kinds["own"])
    for pool in pools:
        if (match := match_names(images, pool)).is_credible:
            return pool, match
    return pools[0], Match([[] for _ in images], {}, set())


def _homes(images: Sequence[Entry]) -> set[Path]:
    """The folders that hold the images. A DICOM series may be named after a folder above it."""
    return {
        next((place.parent for place in image.path.parents if image.slices and place.name == image.stem), None)
        or image.path.parent
        for image in images
        if image.path
    }


def _of_neighbours(images: list[Entry], partners: list[Entry]) -> set[Entry]:
    """The images may be a selection from their folder, and the partners those of all of it."""
    known = {entry.path for entry in [*images, *partners]}
    paths = (path for home in _homes(images) for path in home.glob("*") if path not in known)
    beside = [Entry.of_file(path) for path in paths if reader_of(path) or path.is_dir()]
    beside = [entry for entry in beside if role_of(entry) == IMAGE]
    match = match_names(beside + images, partners)
    return set().union(*match.partners[: len(beside)]) if match.is_credible else set()


def _warn_of_reuse(images: list[Entry], partners: Partners, noun: str) -> None:
    users = defaultdict(set)
    for image, partner in zip(images, partners, strict=True):
        if partner and partner.has_own_name and partner.content is None:
            users[partner.path, partner.member].add((image.path, image.member))
    if n_own := sum(place in owners for place, owners in users.items()):
        warn(f"{n_own} of {len(images)} images are taken as their own {noun}s, since no other files were given")
    elif noun == LABELS and (shared := [place[0] for place, owners in users.items() if len(owners) > 1]):
        warn(f"{some_of(shared)}: is the {noun} of more than one image")
