"""An image whose grey levels follow the template's: g(y(v)) = f(I(v + u(v)), v) + noise, with maps of its own.

g rises, and makes the noise alike at all grey levels. f may take the template's tissues in any order, and changes
slowly from place to place. Both are piecewise linear, and are estimated given the deformation.
"""

from dataclasses import dataclass, replace

import numpy as np

from amala.models.defaults import (
    IMAGE_KNOTS,
    LEAST_MAP_SLOPE,
    MAP_CAUTION,
    MAP_RIDGE,
    MAP_WIDTH,
    TEMPLATE_KNOTS,
)
from amala.models.template.appearance.histograms import edge_samples
from amala.models.template.appearance.likelihood import Likelihood
from amala.models.template.appearance.shading import estimate_shading, from_knots, remove_shading, to_knots

_SWEEPS = 20  # of coordinate ascent on the rises of g


@dataclass(frozen=True)
class Curve:
    """Linear between evenly spaced knots, and level beyond them."""

    knots: np.ndarray
    values: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(np.interp(x, self.knots, self.values), np.float32)

    def slope(self, x: np.ndarray) -> np.ndarray:
        return Curve(self.knots, np.gradient(self.values, self.knots[1] - self.knots[0]))(x)


@dataclass(frozen=True)
class Maps:
    """g, and the part of f that is the same everywhere. g(y) has the mean and SD of the template."""

    of_image: Curve
    of_template: Curve

    @classmethod
    def between(cls, image: np.ndarray, warped: np.ndarray) -> "Maps":
        """By maximum likelihood, with the voxels weighted by the template's squared slope, as they are in a match."""
        y, x, weights = edge_samples(image, warped)
        y_knots, x_knots = _knots(y, IMAGE_KNOTS), _knots(x, TEMPLATE_KNOTS)
        ramps, tents = np.clip(_places(y, y_knots) - np.arange(IMAGE_KNOTS - 1)[:, None], 0, 1), _tents(x, x_knots)
        bends = np.diff(np.eye(TEMPLATE_KNOTS), axis=0)  # a knot without voxels follows its neighbours
        regression = np.linalg.solve((tents * weights) @ tents.T + 1e-5 * bends.T @ bends, (tents * weights) @ ramps.T)
        residuals = ramps - regression.T @ tents
        pieces = np.minimum(_places(y, y_knots).astype(int), IMAGE_KNOTS - 2)
        rises = _best_rises((residuals * weights) @ residuals.T, np.bincount(pieces, weights, IMAGE_KNOTS - 1))
        mapped = rises @ ramps
        scale = x.std() / max(mapped.std(), 1e-12)
        offset = x.mean() - scale * mapped.mean()
        return cls(
            Curve(y_knots, offset + scale * np.append(0, np.cumsum(rises))),
            Curve(x_knots, offset + scale * regression @ rises),
        )


def curve_gain(image: np.ndarray, warped: np.ndarray) -> float:
    """What a rising line of the template's grey levels leaves of the image's variance, over what a curve leaves."""
    y, x, weights = edge_samples(image, warped)
    y, x, tents = y - weights @ y, x - weights @ x, _tents(x, _knots(x, TEMPLATE_KNOTS))
    by_line = max(weights @ (x * y), 0) / max(weights @ (x * x), 1e-30) * x
    by_curve = np.linalg.lstsq((tents * weights) @ tents.T, (tents * weights) @ y)[0] @ tents
    line, curve = (weights @ (np.square(y - fit) + 0.01 * y * y) for fit in (by_line, by_curve))
    return float(line / max(curve, 1e-30))


def with_maps(likelihood: Likelihood, image: np.ndarray, z: np.ndarray) -> tuple[Likelihood, np.ndarray]:
    """The likelihood with f(I) as its template, and g(y) without its shading. `image` and `z` have one row."""
    resolution, warped = likelihood.resolution, likelihood.warp(z)
    maps, observed = Maps.between(image[0], warped[0]), np.isfinite(image)
    mapped, curve = maps.of_image(image), maps.of_template
    residuals, raster = np.where(observed, mapped - curve(warped), 0), curve(likelihood.raster)
    mean = to_knots(resolution, MAP_WIDTH)
    spread = from_knots(resolution.settings, likelihood.photometry.nodes(), MAP_WIDTH)
    at_voxels, at_nodes = _places(warped, curve.knots), _places(likelihood.raster, curve.knots)
    for knot in range(TEMPLATE_KNOTS):  # each grey level gets the mean residual of its like nearby
        shares = _tent(at_voxels, knot) * observed
        raster += _tent(at_nodes, knot) * spread(mean(shares * residuals) / (mean(shares) + MAP_RIDGE))[0]
    own = replace(likelihood, raster=raster, temperature=MAP_CAUTION * likelihood.temperature)
    return own, remove_shading(resolution, mapped, estimate_shading(own, mapped, z))


def translated(likelihood: Likelihood, image: np.ndarray, z: np.ndarray) -> np.ndarray:
    """In the template's contrast, by one step of Newton's from the deformed template. Where f is flat, NaN.

    f is here the same everywhere. Its local changes would hide an image's faults, by which it is judged.
    """
    warped = likelihood.warp(z)
    maps = Maps.between(image[0], warped[0])
    own, mapped = replace(likelihood, raster=maps.of_template(likelihood.raster)), maps.of_image(image)
    mapped = remove_shading(likelihood.resolution, mapped, estimate_shading(own, mapped, z))
    slopes = maps.of_template.slope(warped)
    slopes[np.abs(slopes) < LEAST_MAP_SLOPE] = np.nan
    low, high = maps.of_template.knots[[0, -1]].tolist()
    return np.clip(warped + (mapped - own.warp(z)) / slopes, 1.25 * low - high / 4, 1.25 * high - low / 4)


def _best_rises(covariance: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The maximum of shares' log(rises) - rises' covariance rises / 2. The first term is the Jacobian of g."""
    covariance, rises = covariance + 1e-9 * np.eye(len(shares)), np.ones(len(shares))
    for _ in range(_SWEEPS):
        for k, (own, share) in enumerate(zip(covariance.diagonal().tolist(), shares.tolist(), strict=True)):
            others = float(covariance[k] @ rises) - own * rises[k]
            rises[k] = ((others**2 + 4 * own * (share + 1e-4)) ** 0.5 - others) / (2 * own)
    return rises


def _knots(values: np.ndarray, count: int) -> np.ndarray:
    low, high = np.quantile(values, [0.002, 0.998])
    return np.linspace(low, max(high, low + 1e-3 * max(abs(low), 1)), count)


def _places(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return np.clip((values - float(knots[0])) / float(knots[1] - knots[0]), 0, len(knots) - 1)


def _tent(places: np.ndarray, knot: int | np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(1 - np.abs(places - knot), 0))


def _tents(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    return _tent(_places(values, knots), np.arange(len(knots))[:, None])
