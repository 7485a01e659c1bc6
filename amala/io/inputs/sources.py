"""The images of a job, each with its name, labels and mask, read only when asked for."""

import hashlib
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from amala._errors import InputError, reading
from amala.imaging.image import Grid, Image, Kind
from amala.imaging.intensity import grey_range
from amala.io.inputs import values
from amala.io.inputs.entries import Entry
from amala.io.inputs.folders import is_visible
from amala.io.inputs.listing import ImageLike, Images, Lister, is_one_folder
from amala.io.inputs.naming import distinct_names
from amala.io.inputs.pairing import onto_grid, pair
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

    def read_labels(self) -> Image | None:
        """Exact integers on the image's grid."""
        if self.labels is None:
            return None
        stored = self._open()
        data = self._read_partner(self.labels, stored, values.label_values)
        return Image(data, stored.grid, self.labels.origin, stored.kind)

    def fingerprint(self) -> str:
        """A hash of the image, its mask and its labels, wherever they are kept and whatever their names."""
        digest = hashlib.sha256(repr(self.channel).encode())
        for entry, read in (
            (self.image, self._read),
            (self.labels, self.read_labels),
            (self.mask, self._read),
        ):
            digest.update(b"none" if entry is None else entry.file_digest() or _digest(read()))
        return digest.hexdigest()

    def check(self) -> Grid:
        """Read the headers of the image, its labels and its mask, and see that they agree."""
        stored = self._open()
        for entry in filter(None, (self.labels, self.mask)):
            partner = entry.open()
            values.require_plain_map(partner, entry.origin)
            onto_grid(partner, stored, entry.origin, self.origin)
        return stored.grid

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
    channel: int | None = None,
    ndim: int | None = None,
) -> list[Source]:
    """List the images and pair them with their labels and masks.

    Each of the three is an (n, *shape) array, a path (file, folder, list file, .npy or .npz stack), or a list
    of arrays, paths and nibabel images. `ndim`, where an atlas already fixes it, settles whether an array
    with three axes is one volume or a stack of 2D images.
    """
    channel = _checked_channel(channel)
    images = Lister(ndim=ndim, has_channels=channel is not None).entries(inputs)
    if not images:
        raise InputError("no images were given")

    label_maps = find_partners(images, inputs, labels, "label map", channel)
    columns = (
        distinct_names(images),
        images,
        label_maps,
        find_partners(images, inputs, masks, "mask", channel),
    )
    return [Source(*row, channel) for row in zip(*columns, strict=True)]


def find_partners(
    images: list[Entry], inputs: Images, given: "Images | None", noun: str, channel: int | None
) -> Sequence[Entry | None]:
    """For each of the `images` that were listed from `inputs`, what goes with it in `given`."""
    if given is None:
        return [None] * len(images)
    lister = Lister(noun, images[0].open(channel is not None).grid.ndim, descend=True)
    return pair(images, given, lister, has_order=not is_one_folder(inputs))


def collect_classes(folder: str, channel: int | None) -> tuple[list[Entry], list[str]]:
    """The images in each folder of `folder`, and for each the name of its folder."""
    with reading(folder):
        homes = [path for path in sorted(Path(folder).iterdir()) if path.is_dir() and is_visible(path.name)]
    if len(homes) < 2:
        raise InputError(f"{folder}: must hold one folder of images for each class, and at least two")
    lister = Lister(has_channels=channel is not None)
    found = [(entry, home.name) for home in homes for entry in lister.entries(home)]
    return [entry for entry, _ in found], [name for _, name in found]


def check_sources(sources: Sequence[Source], minimum: int = 2) -> None:
    """Refuse, from the headers alone, what would fail later. Pairing was checked on collection."""
    first_of: dict[int, Source] = {}
    for source in sources:
        first_of.setdefault(source.check().ndim, source)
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
    channel = _checked_channel(channel)
    entry = Lister(ndim=3, has_channels=channel is not None).single(image)
    return Source(entry.stem, entry, channel=channel)._read()


def read_label_map(labels: ImageLike) -> Image:
    """One label map, as exact integers on its own grid."""
    entry = Lister("label map", ndim=3).single(labels)
    stored = entry.open()
    return Image(values.label_values(stored, entry.origin), stored.grid, entry.origin, stored.kind)


def _checked_channel(channel: object) -> int | None:
    if channel is not None and not isinstance(channel, numbers.Integral):
        raise InputError(f"channel must be a whole number, counted from 0, not {channel!r}")
    return None if channel is None else int(channel)


def _digest(image: Image | None) -> bytes:
    assert image is not None
    digest = hashlib.sha256(repr(image.grid.shape).encode() + image.grid.grid_to_world.tobytes())
    digest.update(image.data.data)
    return digest.digest()
