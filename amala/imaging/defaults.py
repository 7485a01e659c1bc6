"""The statistical choices of alignment and grey scaling. Sizes of samples and batches stay beside their use."""

from typing import NamedTuple


class Preparation(NamedTuple):
    """How an image is readied for comparison with a frame's means. They mean nothing without it, so it is saved."""

    # Grey scale. Working levels have the background at about 0 and bright tissue at about 1.
    n_samples: int = 4_000  # voxels from which it is measured
    plateau: float = 0.3  # the outer share of the dark and of the bright class gives each its level
    lowest: float = -2.0  # working levels are bounded, so that a wild voxel cannot steer an alignment
    highest: float = 3.0
    # Extent
    survey_2d: int = 48  # samples across an image
    survey_3d: int = 32
    object_contrast: float = 0.1  # in working levels: what differs from the background by more is the object
    plain_share: float = 0.6  # an image has a background if this share of its border is of one grey level
    # Local contrast
    surround: float = 2.5  # width of the neighbourhood that it is measured against, in samples
    faint: float = 0.05  # in working levels: weaker contrast is not amplified


PREPARATION = Preparation()  # of a new frame

# Grey scales
AGREEMENT = 0.03  # levels this close, as a share of their span, are the same
LARGE_FACTOR = 4.0  # ranges this many times apart are on different scales
STRAY_LEVELS = 0.4  # a file whose levels are this far from a shared scale, as a share of it, is not on it
MOSTLY = 0.9  # an image that shows this share of the mean has shown its levels

# The pose of one image
STRAIN_SD, ROTATION_SD, SHIFT_SD = 0.08, 0.25, 0.5  # of its prior, which keeps a poor match from distorting an image
MAX_STEPS = 8  # at the coarsest level; finer ones start close and take half as many
DOUBTFUL = 0.75  # below this share of the typical similarity, shifted starts are tried too
SEARCH_SHIFT = 2.0  # by this many of the coarsest samples
TIE = 0.01  # a start must score better by this much, lest rounding choose between equals
LOST = 0.4  # below this share of the typical similarity, an image does not show what the others do

# The population's mean
FINEST_SAMPLES, COARSEST_SAMPLES = 40, 8  # across the content; an affine map needs no more detail
THIN = 5  # an axis with fewer voxels says nothing about motion along it
ROUNDS, STEPS = (4, 2, 1), 2  # of averaging and aligning from the coarsest level on, and of each image in a round
MOST_IN_MEAN = 16  # more images would hardly sharpen it
FARTHEST = 2.0  # it reaches at most this many times as far as the typical content
STRAY = 0.6  # below this share of the median similarity, an image has no say in the frame

# The template's grid
COVERAGE = 0.25  # the share of images that must see a place for it to be in the box
MARGIN, MARGIN_VOXELS = 0.015, 1.5  # of background around an object: a share of its size, plus voxels
ALIASING = 1.3  # an image with more voxels than this to one of the template's is smoothed first
# "auto" moves images by whole voxels, sparing them interpolation, if the linear parts that it finds would
# move a typical image's voxels by less than this many voxels (root mean square).
SMALL_MOTION = 0.5
# Pictures this small, such as digits, are taken as arrays are: they were cut out around their object, and
# aligning unlike ones to their common mean only distorts them.
ICON_PIXELS = 1024


# Volumes
FEWEST_FOR_CALIBRATION = 5  # labelled subjects; with fewer, an SD of their errors is little better than a guess
# Counts of voxels tie, so errors can seem to have no scatter. An SD is at least this, and leaving one subject out
# keeps this share of it.
LEAST_VOLUME_ERROR, LEAST_SHARE_OF_SD = 0.002, 0.2
