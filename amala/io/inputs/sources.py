"""The images of a job, each with its name, labels and mask, read only when asked for."""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from amala._errors import InputError, reading
from amala._feedback import some_of, warn
from amala.imaging.image import Grid, Image, Kind
from amala.imaging.intensity import grey_range
from amala.imaging.points import Points
from amala.io.inputs import values
from amala.io.inputs.channels import Channel, Choice, checked_choice
from amala.io.inputs.conventions import LABELS, MASK
from amala.io.inputs.entries import Entry
from amala.io.inputs.findings import Listing, counted
from amala.io.inputs.folders import is_visible
from amala.io.inputs.listing import ImageLike, Images, Lister, holds_images, is_path
from amala.io.inputs.naming import distinct_names
from amala.io.inputs.overlay import onto_grid
from amala.io.inputs.pairing import Partners, pair
from amala.io.inputs.selection import select_subjects
from amala.io.readers.peers import warn_of_odd_headers
from amala.io.readers.stored import Stored


@dataclass(frozen=True, eq=False)
class Source:
    """One subject. For files it holds no voxels, so it is cheap to send to another process."""

    name: str  # unique in its collection, and safe as the stem of an output file
    image: Entry
    labels: Entry | None = None
    mask: Entry | None = None
    channel: int | None = None
    landmarks: Points | None = None
    covariates: dict[str, float | str] | None = None
    channels: tuple[Channel, ...] = ()  # if it has several. `image` and `channel` are then those of its first file

    @property
    def origin(self) -> str:
        """What messages call the image."""
        return self.image.origin

    def header(self) -> tuple[Grid, Kind]:
        stored = self._open()
        return stored.grid, stored.kind

    def itk_grid(self) -> Grid | None:
        """Where ITK places the image's file, if it opens it."""
        return self._open().itk_grid()

    def read(self) -> Image:
        """Float32 grey levels, NaN where masked or not finite. Only a plain array may be blank."""
        image = self._read()
        if image.kind != "array":
            grey_range(image)  # names an image that shows nothing
        return image

    def read_channels(self) -> list[Image | None]:
        """None for one that it lacks, or that is blank. The mask hides only those that lie on its grid."""
        if not self.channels:
            return [self.read()]
        found = (own._read() if own else None for own in self._of_channels())
        images = [x if x and np.fmin.reduce(x.data, None) < np.fmax.reduce(x.data, None) else None for x in found]
        if not any(images):
            raise InputError(f"{self.origin}: is blank or unobserved in every channel; leave it out")
        return images

    def read_labels(self) -> Image | None:
        """Exact integers on the image's grid."""
        if self.labels is None:
            return None
        stored = self._open()
        data = self._read_partner(self.labels, stored, values.label_values)
        return Image(data, stored.grid, self.labels.origin, stored.kind)

    def fingerprint(self) -> str:
        """A hash of the image and all that goes with it, wherever they are kept and whatever their names."""
        digest = hashlib.sha256(repr(self.channel).encode())
        for entry, read in (
            (self.image, self._read),
            (self.labels, self.read_labels),
            (self.mask, self._read),
        ):
            digest.update(b"none" if entry is None else entry.file_digest() or _digest(read()))
        for channel, own in zip(self.channels, self._of_channels(), strict=True):
            digest.update(repr((channel.name, own and own.fingerprint())).encode())
        if self.covariates:
            digest.update(repr(self.covariates).encode())
        if self.landmarks:
            digest.update(repr(self.landmarks.names).encode() + self.landmarks.places.tobytes())
        return digest.hexdigest()

    def check(self) -> Grid:
        """Read the headers of the image, its labels and its mask, and see that they agree."""
        stored = self._open()
        for entry in filter(None, (self.labels, self.mask)):
            partner = entry.open()
            values.require_plain_map(partner, entry.origin)
            onto_grid(partner, stored, entry.origin, self.origin)
        for own in filter(None, self._of_channels()):
            if (ndim := own.header()[0].ndim) != stored.grid.ndim:
                raise InputError(f"{own.origin}: is {ndim}D, but {self.origin}, of the same subject, is not")
        return stored.grid

    def _of_channels(self) -> "list[Source | None]":
        def alone(entry: Entry, index: int | None) -> Source:
            own = Source(self.name, entry, channel=index)
            return replace(own, mask=self.mask) if own.header()[0].matches(self.header()[0]) else own

        return [alone(channel.entry, channel.index) if channel.entry else None for channel in self.channels]

    def _open(self) -> Stored:
        stored = self.image.open(has_channels=self.channel is not None)
        values.require_readable(stored, self.channel, self.origin)
        return stored

    def _read(self) -> Image:
        stored = self._open()
        observed = None
        if self.mask is not None:
            observed = self._read_partner(self.mask, stored, values.mask_values)
            if not observed.any():
                raise InputError(f"{self.mask.origin}: is zero everywhere, so it hides all of {self.origin}")
        data = values.grey_levels(stored, self.channel, self.origin, observed)
        return Image(data, stored.grid, self.origin, stored.kind)

    def _read_partner(self, entry: Entry, image: Stored, decode: Callable[[Stored, str], np.ndarray]) -> np.ndarray:
        partner = entry.open()
        turn = onto_grid(partner, image, entry.origin, self.origin)
        return turn(decode(partner, entry.origin))


def collect_sources(
    inputs: Images,
    *,
    labels: "Images | None" = None,
    masks: "Images | None" = None,
    channel: Choice = None,
    ndim: int | None = None,
    known_channels: Sequence[str] | None = None,
    wants_labels: bool = True,
) -> list[Source]:
    """List the images and pair them with their labels and masks.

    Each of the three is an (n, *shape) array, a path (file, folder, list file, .npy or .npz stack), or a list
    of arrays, paths and nibabel images. `ndim`, where an atlas already fixes it, settles whether an array
    with three axes is one volume or a stack of 2D images. Its `known_channels` likewise settle which to read.

    Where none are given, the labels and masks that the input itself holds are taken. Sources pass as they are.
    """
    if isinstance(inputs, list) and inputs and all(isinstance(each, Source) for each in inputs):
        return cast(list[Source], inputs)
    choice = checked_choice(channel)
    if known_channels and not isinstance(choice, tuple):
        choice = () if choice is None else (choice,)
    channel, wanted = (0, choice) if isinstance(choice, tuple) else (choice, None)
    listing = Lister(ndim=ndim, has_channels=channel is not None, has_columns=wanted is not None).listing(inputs)
    if not listing.places:
        raise InputError("no images were given")
    given = {
        noun: _list_partners(listing, source, noun, channel)
        for noun, source in ((LABELS, labels), (MASK, masks))
        if source is not None
    }
    beside = select_subjects(listing, given, wanted, known_channels)
    images = listing.entries
    partners: dict[str, Partners] = {noun: [None] * len(images) for noun in (LABELS, MASK)}
    for noun in (LABELS, MASK):
        if noun in given:
            partners[noun] = pair(listing, given[noun], noun)
            given[noun].warn_of_unused()
        elif noun == MASK or wants_labels:
            partners[noun] = _unasked_partners(listing, noun, beside if noun == LABELS else [], channel)
    listing.warn_of_unused(partners[LABELS] + partners[MASK])
    columns = distinct_names(images), images, partners[LABELS], partners[MASK]
    sources = [Source(*row, channel) for row in zip(*columns, strict=True)]
    for number, row in enumerate(listing.channels):
        first = next(own for own in row if own.entry)
        sources[number] = replace(sources[number], channel=first.index, channels=row * (len(row) > 1))
    return sources


def find_partners(
    images: list[Entry], inputs: Images, given: "Images | None", noun: str, channel: int | None
) -> Sequence[Entry | None]:
    """For each of the `images` that were listed from `inputs`, what goes with it in `given`."""
    if given is None:
        return [None] * len(images)
    listing = Listing(list(images), has_order=not (is_path(inputs) and os.path.isdir(os.path.expanduser(inputs))))
    listing.note_order(inputs)
    return pair(listing, _list_partners(listing, given, noun, channel), noun)


def labels_or_target(labels: "Images | None", y: Any) -> "Images | None":
    """scikit-learn's y is ignored, as the classes from a Pipeline are, unless it holds label maps."""
    if labels is not None or not holds_images(y):
        return labels
    warn("the second argument of fit holds images, which are taken as label maps; pass them as labels= to say so")
    return cast(Images, y)


def _list_partners(images: Listing, given: Any, noun: str, channel: int | None) -> Listing:
    ndim = images.entries[0].open(channel is not None).grid.ndim
    return Lister(noun, ndim, has_columns=bool(images.columns), descend=True).listing(given)


def _unasked_partners(listing: Listing, noun: str, beside: list[Entry], channel: int | None) -> Partners:
    """Those of the input's own layout or table, or else those beside the images. A fault in them stops nothing."""
    images, offers = listing.entries, listing.offers[noun]
    if noun in listing.unchosen:
        warn(listing.unchosen[noun])
    if not offers and not beside:
        return [None] * len(images)
    for image in images:  # so that an image's own fault is not blamed on its partner
        Source(image.stem, image, channel=channel).check()
    try:
        offered = Listing(list(beside), has_order=False)
        if offers:
            offered = _list_partners(listing, offers[0] if len(offers) == 1 else offers, noun, channel)
        found = pair(listing, offered, noun, is_asked=False)
        trials = [Source("", image, each, None, channel) for image, each in zip(images, found, strict=True) if each]
        for trial in trials:
            trial.check()
        if trials and noun == LABELS:
            trials[0].read_labels()
    except InputError as error:
        warn(f"passed over all the {noun}s that came with the images: {error}")
        return [None] * len(images)
    if not offers:
        names = [partner.origin for partner in found if partner]
        warn(f"took {counted(len(names), 'file')} beside the images as {noun}s, by their names: {some_of(names, 1)}")
    return found


def collect_classes(folder: str, channel: Choice) -> tuple[list[Entry | Source], list[str]]:
    """The images in each folder of `folder`, and for each the name of its folder."""
    with reading(folder):
        homes = [path for path in sorted(Path(folder).iterdir()) if path.is_dir() and is_visible(path.name)]
    if len(homes) < 2:
        raise InputError(f"{folder}: must hold one folder of images for each class, and at least two")
    lister = Lister(has_channels=channel is not None)
    found: list[tuple[Entry | Source, str]] = []
    for home in homes:
        if isinstance(checked_choice(channel), tuple):
            found += [(source, home.name) for source in collect_sources(home, channel=channel, wants_labels=False)]
            continue
        select_subjects(listing := lister.listing(home), {})
        listing.warn_of_unused()
        found += [(entry, home.name) for entry in listing.entries]
    return [entry for entry, _ in found], [name for _, name in found]


def check_sources(sources: Sequence[Source], minimum: int = 2) -> None:
    """Refuse, from the headers alone, what would fail later. Pairing was checked on collection."""
    first_of: dict[int, Source] = {}
    for source in sources:
        first_of.setdefault(source.check().ndim, source)
        if [own.name for own in source.channels] != [own.name for own in sources[0].channels]:
            raise InputError(f"{source.origin}: has other channels than {sources[0].origin}")
        if len(first_of) > 1:
            raise InputError(
                f"{first_of[2].origin} is 2D but {first_of[3].origin} is 3D; all images must be one or the other"
            )
    if len(sources) < minimum:
        found = f"{sources[0].origin}: is the only image" if len(sources) == 1 else f"found {len(sources)} images"
        raise InputError(f"{found}, but at least {minimum} are needed")
    warn_of_odd_headers([source.origin for source in sources], [source.header() for source in sources])


def read_image(image: ImageLike, channel: int | None = None) -> Image:
    """One image from a path, an array or a nibabel image. It may be blank, as a reference grid often is."""
    entry = Lister(ndim=3, has_channels=channel is not None).single(image)
    return Source(entry.stem, entry, channel=channel)._read()


def channels_in(image: ImageLike, shape: tuple[int, ...], keeps_colour: bool) -> Sequence[int | None]:
    """What to ask `read_image` for, to get all of it. An array with channels has `shape` and one axis more."""
    if isinstance(image, np.ndarray):
        return range(image.shape[-1]) if image.shape[:-1] == shape else [None]
    stored = Lister(ndim=3).single(image).open()
    if stored.is_colour or stored.palette is not None:
        return range(3) if keeps_colour else [None]
    return range(stored.n_channels) if stored.n_channels > 1 else [None]


def read_reference(image: ImageLike) -> Image:
    """Of several channels, such as another atlas's template has, the first."""
    stored = Lister(ndim=3).single(image).open()
    return read_image(image, 0 if stored.n_channels > 1 and not stored.is_colour else None)


def read_label_map(labels: ImageLike) -> Image:
    """One label map, as exact integers on its own grid."""
    entry = Lister(LABELS, ndim=3).single(labels)
    stored = entry.open()
    return Image(values.label_values(stored, entry.origin), stored.grid, entry.origin, stored.kind)


def _digest(image: Image | None) -> bytes:
    assert image is not None
    digest = hashlib.sha256(repr(image.grid.shape).encode() + image.grid.grid_to_world.tobytes())
    digest.update(image.data.data)
    return digest.digest()
