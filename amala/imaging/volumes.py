"""Volumes and their intervals, calibrated on the errors that an atlas makes on its own labelled subjects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amala.imaging.defaults import FEWEST_FOR_CALIBRATION, LEAST_SHARE_OF_SD, LEAST_VOLUME_ERROR


@dataclass(frozen=True)
class VolumeErrors:
    """log(reference volume / carried volume), with a row a subject and a column a label.

    It is NaN for the background and where the reference lacks the label, and infinite where the atlas lost it.

    A vote erodes whatever is convex, and a registration stops short, so the errors have a mean. Their scatter holds
    all that the model leaves out, down to where a person would draw a boundary.
    """

    errors: np.ndarray

    @cached_property
    def is_calibrated(self) -> np.ndarray:
        is_enough = np.isfinite(self.errors).sum(axis=0) >= FEWEST_FOR_CALIBRATION
        return np.asarray(is_enough & ~np.isinf(self.errors).any(axis=0))

    @cached_property
    def factors(self) -> np.ndarray:
        """What takes the bias out of each label's volume; 1 where too few subjects tell."""
        factors = np.ones(len(self.is_calibrated))
        factors[self.is_calibrated] = np.exp(self._moments[1])
        return factors

    @property
    def highest_level(self) -> float:
        """Of an interval that the errors themselves vouch for."""
        return len(self._scores) / (len(self._scores) + 1)

    def half_widths(self, level: float) -> np.ndarray:
        """Of each label's interval, in the logarithm of its volume; NaN where too few subjects tell.

        They are conformal: a new subject's error, in SDs, is as likely to take any rank among the others'. The labels
        are pooled, since each has few. Beyond the highest level, the tail is taken to be Student's.
        """
        from scipy.special import stdtrit

        (n, _, scatter), scores = self._moments, self._scores
        multiple = np.quantile(scores, level, method="weibull") if len(scores) else np.nan
        if level > self.highest_level:
            multiple *= stdtrit(n - 1, (1 + level) / 2) / stdtrit(n - 1, (1 + self.highest_level) / 2)
        widths = np.full(len(self.is_calibrated), np.nan)
        widths[self.is_calibrated] = np.maximum(multiple * np.sqrt(scatter / (n - 1) * (1 + 1 / n)), LEAST_VOLUME_ERROR)
        return widths

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each calibrated label: the number of errors, their mean, and their sum of squares about it."""
        errors = self.errors[:, self.is_calibrated].astype(float)
        n = np.isfinite(errors).sum(axis=0)
        mean = np.nansum(errors, axis=0) / n
        return n, mean, np.maximum(np.nansum(np.square(errors - mean), axis=0), n * LEAST_VOLUME_ERROR**2)

    @cached_property
    def _scores(self) -> np.ndarray:
        """Each error as the other subjects would have predicted it, in their SDs, in ascending order."""
        n, mean, scatter = self._moments
        squares = np.square(self.errors[:, self.is_calibrated] - mean) * n / (n - 1)
        scores = np.sqrt(squares * (n - 2) / np.maximum(scatter - squares, LEAST_SHARE_OF_SD**2 * scatter))
        return np.sort(scores[np.isfinite(scores)])


def volume_spread(true: np.ndarray, errors: np.ndarray) -> float:
    """The SD over subjects of a label's carried log volume, over that of its true one: the median, or NaN."""
    are_known = np.isfinite(errors).all(axis=0)
    if len(errors) < FEWEST_FOR_CALIBRATION or not are_known.any():
        return np.nan
    logs = np.log(true[:, are_known])
    found, real = (np.maximum(x.std(axis=0), LEAST_VOLUME_ERROR) for x in (logs - errors[:, are_known], logs))
    return float(np.median(found / real))
