"""The frame of a fit, from a pilot of its images, which are in memory together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from amala._arrays import evenly_spaced
from amala._errors import InputError
from amala.imaging.alignment.build import build_frame
from amala.imaging.alignment.channels import InRegister, choose_leader, frame_of_channel
from amala.imaging.alignment.frame import FREEDOM, Frame, Placement
from amala.imaging.image import Image
from amala.io.inputs.channels import OPTION
from amala.io.inputs.sources import Source, read_reference
from amala.pipeline.blocks import AtHand, map_images
from amala.pipeline.footprint import check_headers
from amala.pipeline.options import AtlasOptions, freedom_of, wants_turns

MOST_PILOT_IMAGES, FEWEST_PILOT_IMAGES, PILOT_VOXELS = 64, 8, 1 << 27


def pilot_of(sources: Sequence[Source], most: int) -> list[int]:
    """Evenly spaced by name, so that the order of the input does not choose them."""
    return sorted(evenly_spaced(np.argsort([source.origin for source in sources], kind="stable"), most).tolist())


def pilot_frame(options: AtlasOptions, sources: Sequence[Source], n_threads: int) -> tuple[Frame, AtHand]:
    grid, n_channels = sources[0].header()[0], max(len(sources[0].channels), 1)
    most = int(np.clip(PILOT_VOXELS // (n_channels * np.prod(grid.shape)), FEWEST_PILOT_IMAGES, MOST_PILOT_IMAGES))
    pilot = pilot_of(sources, most)
    reference = None if options.reference is None else read_reference(options.reference)
    headers = [sources[index].header()[0] for index in pilot]
    check_headers(options, headers, None if reference is None else reference.grid, len(sources), n_channels)
    build = partial(
        build_frame,
        align="affine" if options.align == "auto" and wants_turns(options) else options.align,
        normalize=options.normalize,
        reference=reference,
        spacing=options.spacing,
        freedom=freedom_of(options, grid, n_channels > 1),
        reference_align=options.reference_align,
        n_threads=n_threads,
    )
    if sources[0].channels:
        return _with_channels(build, options, sources, pilot, n_threads)
    frame, placements = build(images := map_images(lambda index: sources[index].read(), pilot, grid, n_threads))
    return frame, dict(zip(pilot, zip(images, placements, strict=True), strict=True))


def _with_channels(
    build: Callable[[list[Image]], tuple[Frame, list[Placement]]],
    options: AtlasOptions,
    sources: Sequence[Source],
    pilot: list[int],
    n_threads: int,
) -> tuple[Frame, AtHand]:
    grid, names = sources[0].header()[0], [channel.name for channel in sources[0].channels]

    def read(index: int) -> InRegister:
        source = sources[index]
        return InRegister.of(source.read_channels(), source.header()[0], may_move=options.align != "none")

    subjects = dict(zip(pilot, map_images(read, pilot, grid, n_threads), strict=True))

    def showing(channel: int) -> dict[int, Image]:
        return {index: image for index, own in subjects.items() if (image := own.images[channel])}

    for channel, name in enumerate(names):  # a rare one needs a subject too
        having = (index for index, own in enumerate(sources) if own.channels[channel].entry and index not in subjects)
        while not showing(channel):
            if (index := next(having, None)) is None:
                raise InputError(f"no image shows anything in channel {name}; choose the others with {OPTION}")
            if sources[index].read_channels()[channel]:
                subjects[index] = read(index)
    leader = choose_leader(list(subjects.values()))
    frame, placements = build(list(showing(leader).values()))
    known = dict(zip(showing(leader), placements, strict=True))
    for own in subjects.values():
        own.images[:] = [image and frame.clean(image) for image in own.images]

    def frame_of(channel: int) -> Frame:
        if channel == leader:
            return replace(frame, name=names[channel])
        images = showing(channel)
        places = {index: known[index] for index in images if index in known}
        places = places or {index: replace(frame, freedom=FREEDOM).locate(image) for index, image in images.items()}
        own = frame_of_channel(frame, [images[index] for index in places], list(places.values()), options.normalize)
        return replace(own, name=names[channel])

    frame = replace(frame, channels=tuple(map_images(frame_of, range(len(names)), grid, n_threads)), leader=leader)
    found = map_images(lambda index: subjects[index].located(frame, known.get(index)), subjects, grid, n_threads)
    return frame, {index: (None, placement) for index, placement in zip(subjects, found, strict=True)}
