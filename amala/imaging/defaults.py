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
    # Artefacts
    mends_hot_voxels: bool = True
    hides_overlays: bool = True  # padding, borders and lettering


PREPARATION = Preparation()  # of a new frame

# Artefacts. Differences of grey are shares of the image's usual range.
HOT, ALONE = 2.0, 0.25  # a hot voxel is so far beyond that range, and its neighbours at most this share as far out
LEAST_FILL, FILL_TOLERANCE = 0.05, 0.02  # so much of the border has exactly a fill's level; compression ripples it
FULL_BOX = 0.97  # what padding leaves fills so much of its box, unless it was turned. Then
STRAIGHT_SHARE, STRAIGHT_ANGLE = 0.7, 0.09  # so much of the outline of padding is parallel to a box's, in radians
FEWEST_LETTER_PIXELS, MOST_LETTERING = 8, 0.1  # the latter is a share of the pixels in half tones
LETTER_CONTRAST, THICKEST_STROKE, TALLEST_LETTER = 0.2, 0.02, 0.1  # the last two are shares of the picture's width
FULL_BLOCK, BLOCK_BLEND = 0.85, 3  # the share of its box that a block fills, and the pixels that resizing blends
FADE = 0.2  # so near its fill, the edge of an object that was cut out is a blend of the two
LEAST_SURROUNDING = 0.2  # an object that was cut out leaves this share of the image empty

# Grey scales
AGREEMENT = 0.03  # levels this close, as a share of their span, are the same
UNEQUAL_LEVELS = 0.1  # arrays that typically differ by this share are warned of, since they keep one scale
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

# The search for a pose that the header does not give
# A similarity is in doubt when it falls short of the typical one by a share of that, or by so many times what that
# lacks of 1, whichever is less. Another pose must gain a share of this slack, so that symmetric anatomy is not flipped.
SLACK_SHARE, SLACK_MISMATCH, LEAST_SLACK, CLEAR_GAIN = 0.2, 1.0, 0.008, 0.5
CHANCE = 3.0  # nor may chance explain the gain: so many standard errors of a correlation
N_TURNS_2D, N_TURNS_3D = 16, 12  # in a full turn; a start finds a pose that is within about 30 degrees
MAGNIFICATIONS = tuple(2 ** (step / 3) for step in range(-3, 4))  # around the one that the picture's size suggests
PART_SIZES = (0.9, 1.0, 1.1)  # what surrounds an object draws the outline to itself, so its size is tried too
SCREENING_STEPS, SURVIVORS = 3, (24, 8, 2, 1, 1, 1)  # from every start; and the starts that go on to each level
LEAST_OVERLAP = 0.04  # of the mean, for a part of an image to be judged by its similarity alone
AGREEING = 0.95  # a population less alike than this may only be lying every way, so its images are in doubt
N_PROBES, SEARCH_ROUNDS = 2, 3  # images that test whether a population lies one way; rounds of searching if not
SAME_ANGLE, SAME_SIZE = 0.6, 1.3  # images within so many radians, and this ratio of sizes, lie one way
OTHER_KIND = 0.65  # images with less than this share of the usual likeness, but like each other, stay out of the mean
LOOKUP_LEVELS, LOOKUP_ROUNDS = 16, 3  # of a table between two contrasts, and of improving it and the pose
RISING_TABLE = 0.9  # one whose result is so correlated with the mean keeps the tissues in their order
LEAST_AGREEMENT_GAIN = 0.02  # in mean similarity, or that share of its lack; for less, images stay as they are stored

# The population's mean
FINEST_SAMPLES, COARSEST_SAMPLES = 40, 8  # across the content; an affine map needs no more detail
THIN = 5  # an axis with fewer voxels says nothing about motion along it
ROUNDS, STEPS = (4, 2, 1), 2  # of averaging and aligning from the coarsest level on, and of each image in a round
MOST_IN_MEAN = 16  # more images would hardly sharpen it
FARTHEST = 2.0  # it reaches at most this many times as far as the typical content
# Below this share of the typical similarity an image has no say in the frame.
# If it is also so many robust SDs below, it is flagged.
STRAY, STRAY_DEVIATIONS = 0.7, 3.0
# So is one that lacks so many times more of a perfect match than is typical, or than this least lack.
STRAY_LACK, LEAST_LACK = 6.0, 0.01
UNALIGNED_STRAY = 0.3  # for both, where images are not aligned: a large deformation alone makes one far less similar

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

# Labels
FAILED_OVERLAP, FEWEST_TO_DISAGREE = 0.5, 3  # a share of the median overlap with the vote, among so many subjects
MOST_EXEMPLARS = 100  # subjects that label fusion keeps; each adds two or three bytes a voxel to the atlas


class Weighting(NamedTuple):
    """How label fusion compares patches. The stored subjects mean nothing without it, so it is saved."""

    patch_voxels: int = 27  # at most; as many shifts of each subject are tried
    surround: float = 3.0  # the width against which contrast is measured, in a patch's half widths
    faint: float = 0.1  # in working levels: weaker contrast is not amplified
    most_searched: int = 32  # subjects, the most alike over the whole window
    n_nearest: int = 8  # patches that vote; the next would have next to no weight
    floor: float = 0.3  # is added to a mean absolute difference of contrast, since a perfect match is chance
    power: float = 8.0  # of its inverse: a few patches that are alike should outvote many that are not


FUSION = Weighting()  # of a new atlas

# Volumes
FEWEST_FOR_CALIBRATION = 5  # labelled subjects; with fewer, an SD of their errors is little better than a guess
# Counts of voxels tie, so errors can seem to have no scatter. An SD is at least this, and leaving one subject out
# keeps this share of it.
LEAST_VOLUME_ERROR, LEAST_SHARE_OF_SD = 0.002, 0.2

# A landmark is astray this many typical distances from the others' median, which Gaussian scatter never reaches. Within
# a few voxels it never is, however well the rest agree.
STRAY_LANDMARK, STRAY_LANDMARK_VOXELS = 8.0, 4.0
FEWEST_TO_STRAY = 4  # subjects with the landmark; among three, two may agree by chance

# Several channels
LEADING_SHARE = 0.5  # the first channel leads that has this share of the most structure, and of the most subjects
RIGID_SAMPLES, RIGID_BINS = 60_000, 32  # voxels of the copies that are brought into register, and bins of their levels
