"""The report's figures for notebooks. Each function returns a Matplotlib figure, which pyplot knows of."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from amala._arrays import Arrays
from amala._checks import check_count
from amala._errors import InputError
from amala.estimators.atlas import Atlas
from amala.estimators.base import fit_of
from amala.pipeline.previews import worst_first
from amala.report import content
from amala.report.content import Reportable
from amala.report.planes import Plane

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage

_PANEL_INCHES = 2.2
_MARK_PLACES = ((0.04, 0.5), (0.96, 0.5), (0.5, 0.95), (0.5, 0.05))
_MOST_PANELS = 100, "a figure holds no more; draw your own from `sample` or `principal_modes`"
_DEVIATIONS = (-2, -1, 0, 1, 2)


def plot_template(model: Reportable) -> "Figure":
    """The template beside the plain mean, in three planes for a volume. Each component and channel has a pair.

    Parameters
    ----------
    model : Atlas or AtlasMixture

    Returns
    -------
    matplotlib.figure.Figure
    """
    atlases = content.atlases_of(model)
    viewpoint = content.viewpoint_of(atlases[0])
    images: Arrays = {}
    for k, atlas in enumerate(atlases):
        suffix = "" if atlas is model else f" {k}"
        images |= content.by_channel(atlas, {f"template{suffix}": atlas.template_, f"plain mean{suffix}": atlas.mean_})
    return side_by_side(viewpoint.planes, {name: viewpoint.cuts(x) for name, x in images.items()}, viewpoint.grey_range)


def plot_variability(atlas: Atlas) -> "Figure":
    """The root mean square displacement at each place, under the template's outline.

    Parameters
    ----------
    atlas : Atlas

    Returns
    -------
    matplotlib.figure.Figure
    """
    viewpoint, variability = content.viewpoint_of(atlas), atlas.variability_
    figure, [row] = _panels(1, len(viewpoint.planes), viewpoint.planes, 1.5)
    cuts = zip(
        viewpoint.planes,
        viewpoint.cuts(variability),
        viewpoint.cuts(content.leading(atlas, atlas.template_)),
        strict=True,
    )
    for axes, (plane, cut, template) in zip(row, cuts, strict=True):
        shown = show_plane(axes, plane, cut, (0, variability.max()), "magma")
        if min(template.shape) > 1 and template.min() < (level := np.mean(viewpoint.grey_range)) < template.max():
            axes.contour(template, [level], colors="cyan", linewidths=0.6, extent=shown.get_extent(), origin="upper")
    figure.colorbar(shown, ax=row, label=content.length_unit(atlas))
    return figure


def plot_modes(atlas: Atlas, n_modes: int = 3) -> "Figure":
    """The template deformed by up to two SDs along each principal mode. A volume shows the plane that moves most.

    Parameters
    ----------
    atlas : Atlas
    n_modes : int
        A row for each.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_count("n_modes", n_modes, limit=_MOST_PANELS)
    viewpoint, modes = content.viewpoint_of(atlas), content.along_modes(atlas, n_modes, _DEVIATIONS)
    figure, panels = _panels(len(modes), len(_DEVIATIONS), viewpoint.planes)
    for row, (caption, frames) in zip(panels, modes, strict=True):
        moving = int(np.argmax([np.square(a - b).mean() for a, b in zip(frames[0], frames[-1], strict=True)]))
        for axes, deviation, cuts in zip(row, _DEVIATIONS, frames, strict=True):
            show_plane(axes, viewpoint.planes[moving], cuts[moving], viewpoint.grey_range)
            axes.set_title(f"{deviation:+} SD" if deviation else caption.replace(", ", ",\n"), fontsize=9)
    return figure


def plot_samples(atlas: Atlas, n_samples: int = 6) -> "Figure":
    """Random images from the atlas.

    Parameters
    ----------
    atlas : Atlas
    n_samples : int
        They are the same at every call.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_count("n_samples", n_samples, limit=_MOST_PANELS)
    viewpoint = content.viewpoint_of(atlas)
    drawn = {f"sample {number + 1}": cuts for number, cuts in enumerate(content.samples(atlas, n_samples))}
    return side_by_side(viewpoint.planes, drawn, viewpoint.grey_range)


def plot_subjects(atlas: Atlas, n_subjects: int = 6) -> "Figure":
    """The worst explained subjects, outliers first, before and after their deformation is undone.

    Parameters
    ----------
    atlas : Atlas
        Not one from `amala.load`, which holds no subject's image.
    n_subjects : int

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_count("n_subjects", n_subjects)
    viewpoint, previews = content.viewpoint_of(atlas), fit_of(atlas).previews
    if previews is None:
        raise InputError("a saved atlas holds no subject's image; plot the subjects right after the fit")
    worst = worst_first(atlas.subjects_)[: min(n_subjects, len(previews.indices))]
    places = np.searchsorted(previews.indices, worst)
    plane, before = viewpoint.across(previews.axis, previews.before[places])
    after = viewpoint.across(previews.axis, previews.after[places])[1]
    pairs = {name: pair for name, *pair in zip(atlas.subjects_["name"][worst], before, after, strict=True)}
    figure = side_by_side([plane, plane], pairs, viewpoint.grey_range)
    figure.axes[0].set_ylabel("before")
    figure.axes[len(pairs)].set_ylabel("after")
    return figure


def plot_traces(model: Reportable) -> "Figure":
    """Noise, acceptance, the size of the deformations and the template's sharpness. The ascent is shaded.

    Parameters
    ----------
    model : Atlas or AtlasMixture

    Returns
    -------
    matplotlib.figure.Figure
    """
    from matplotlib import pyplot

    traces = content.traces(model)
    figure, row = pyplot.subplots(1, len(traces), figsize=(3 * len(traces), 2.6), sharex=True, layout="constrained")
    for axes, trace in zip(row, traces, strict=True):
        axes.plot(np.arange(1, len(trace.values) + 1), trace.values)
        axes.axvspan(0.5, trace.first_sampled + 0.5, color="0.92")
        axes.axvline(trace.first_averaged + 0.5, color="0.5", linestyle=":", label="end of burn-in")
        axes.set(title=trace.title, xlabel="iteration", ylim=(0, None))
    row[0].legend(frameon=False)
    return figure


def side_by_side(
    planes: Sequence[Plane], columns: Mapping[str, Sequence[np.ndarray]], grey_range: tuple[float, float]
) -> "Figure":
    """A titled column for each image, and a row for each plane."""
    figure, panels = _panels(len(planes), len(columns), planes)
    for column, (title, cuts) in zip(panels.T, columns.items(), strict=True):
        column[0].set_title(title, fontsize=10, parse_math=False)
        for axes, plane, cut in zip(column, planes, cuts, strict=True):
            show_plane(axes, plane, cut, grey_range)
    return figure


def _panels(n_rows: int, n_columns: int, planes: Sequence[Plane], scale: float = 1.0) -> tuple["Figure", np.ndarray]:
    from matplotlib import pyplot

    ratio = float(np.clip(np.mean([plane.height / plane.width for plane in planes]), 0.4, 1.5))
    size = (scale * _PANEL_INCHES * n_columns, scale * (_PANEL_INCHES * ratio + 0.3) * n_rows)
    return pyplot.subplots(n_rows, n_columns, figsize=size, squeeze=False, layout="constrained")


def show_plane(
    axes: "Axes", plane: Plane, cut: np.ndarray, limits: tuple[float, float], colours: str = "gray"
) -> "AxesImage":
    axes.set(xticks=[], yticks=[], facecolor="black")
    for mark, (x, y) in zip(plane.marks, _MARK_PLACES, strict=False):
        axes.text(x, y, mark, color="gold", fontsize=8, ha="center", va="center", transform=axes.transAxes)
    return axes.imshow(cut, colours, vmin=limits[0], vmax=limits[1], extent=(0, plane.width, plane.height, 0))
