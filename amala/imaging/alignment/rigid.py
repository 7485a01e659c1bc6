"""The rigid motion between two scans of one subject, in any contrasts, by ITK's mutual information."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from amala._errors import InputError
from amala.imaging.alignment.extent import Extent, Matrix
from amala.imaging.defaults import PREPARATION, RIGID_BINS, RIGID_SAMPLES
from amala.imaging.image import Image
from amala.imaging.intensity import measure_grey_scale
from amala.imaging.smoothing import resizing, shrunk

_SHRINKS = (4, 2, 1)
_FEWEST_VOXELS = 16  # along the longest axis of a level


def rigid_motion(moving: Image, fixed: Image) -> Matrix:
    """From the moving image's world to the fixed one's. It sets out from their headers, and from their centres."""
    import SimpleITK as sitk

    ndim, pair = fixed.grid.ndim, (fixed, moving)
    step = (math.prod(fixed.grid.shape * fixed.grid.spacing) / RIGID_SAMPLES) ** (1 / ndim)
    step = max(step, float(fixed.grid.spacing.min()))
    levels = [measure_grey_scale(image, PREPARATION) for image in pair]
    greys = [own.tame(image.data, PREPARATION) for own, image in zip(levels, pair, strict=True)]
    centre, other = (Extent.of(image, own, PREPARATION).anchors[0] for own, image in zip(levels, pair, strict=True))
    shifts = [np.zeros(ndim), other - centre]
    motions = [(sitk.Euler3DTransform if ndim == 3 else sitk.Euler2DTransform)() for _ in shifts]
    for motion, shift in zip(motions, shifts, strict=True):
        motion.SetCenter(centre.tolist())
        motion.SetTranslation(shift.tolist())
    longest = (fixed.grid.shape * fixed.grid.spacing).max()
    for shrink in (k for k in _SHRINKS if k == 1 or longest / (k * step) >= _FEWEST_VOXELS):
        copies = [_for_itk(grey, image, shrink * step) for grey, image in zip(greys, pair, strict=True)]
        costs = [_improve(motion, copies, shrink * step) for motion in motions]
        if not np.isfinite(min(costs)):
            raise InputError(
                f"{moving.name}: could not be brought into register with {fixed.name}; is it of that subject?"
            )
        motions = [motions[int(np.argmin(costs))]]
    to_moving = np.eye(ndim + 1)
    to_moving[:-1, :-1] = np.reshape(motions[0].GetMatrix(), (ndim, ndim))
    to_moving[:-1, -1] = motions[0].TransformPoint([0.0] * ndim)
    return np.asarray(np.linalg.inv(to_moving))


def _for_itk(grey: np.ndarray, image: Image, step: float) -> tuple[Any, Any]:
    """A coarse copy, and where it is observed. ITK's smoothing would refuse a thin axis."""
    import SimpleITK as sitk

    data = shrunk(grey, (step / image.grid.spacing).tolist())
    to_world = image.grid.grid_to_world @ np.linalg.inv(resizing(grey.shape, data.shape))
    spacing = np.linalg.norm(to_world[:-1, :-1], axis=0)
    copy, mask = (sitk.GetImageFromArray(x.T.copy()) for x in (np.nan_to_num(data), np.isfinite(data).view(np.uint8)))
    copy.SetSpacing(spacing.tolist())
    copy.SetOrigin(to_world[:-1, -1].tolist())
    copy.SetDirection((to_world[:-1, :-1] / spacing).ravel().tolist())
    mask.CopyInformation(copy)
    return copy, mask if np.isnan(data).any() else None


def _improve(motion: Any, copies: list[tuple[Any, Any]], step: float) -> float:
    """In place. The cost is infinite if the images do not overlap."""
    import SimpleITK as sitk

    (fixed, fixed_mask), (moving, moving_mask) = copies
    method = sitk.ImageRegistrationMethod()
    method.SetNumberOfWorkUnits(1)  # sums then have one order
    method.SetMetricAsMattesMutualInformation(RIGID_BINS)
    method.SetMetricUseFixedImageGradientFilter(False)
    method.SetMetricUseMovingImageGradientFilter(False)
    if fixed_mask is not None:
        method.SetMetricFixedMask(fixed_mask)
    if moving_mask is not None:
        method.SetMetricMovingMask(moving_mask)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(step, step / 50, 60, gradientMagnitudeTolerance=0)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetInitialTransform(motion, inPlace=True)
    with suppress(RuntimeError):
        method.Execute(fixed, moving)
        return float(method.GetMetricValue())
    return math.inf
