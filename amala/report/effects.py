"""What the report on a study shows: each term's maps over the template, and its regions."""

import base64
import io
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from amala.estimators.morphometry import Morphometry
from amala.pipeline.study import LEVEL
from amala.report import content
from amala.report.figures import show_plane
from amala.report.planes import Plane, Viewpoint

MOST_REGIONS, N_FURTHER_SLICES = 12, 3
_INCHES, _DOTS_PER_INCH = 12.0, 100


def describe_study(result: Morphometry, settings: dict[str, dict[str, object]]) -> dict[str, object]:
    """`settings` are the atlas's."""
    rows = [dict(zip(result.terms, row, strict=True)) for row in zip(*result.terms.values(), strict=True)]
    own = {"formula": result._formula, "permutations": result._n_permutations, "seed": result._seed}
    return {
        "formula": result._formula,
        "level": LEVEL,
        "is_volume": result.tested.ndim == 3,
        "n_used": int(result.subjects["used"].sum()),
        "n_tested": int(result.tested.sum()),
        "notes": [note for note in result._notes if not note.startswith("Flagged")],  # those have a box of their own
        "terms": [row | _regions(result, row["term"]) | {"uri": _uri(draw_term(result, row["term"]))} for row in rows],
        "settings": {"Study": own, **settings},
    }


def draw_term(result: Morphometry, term: str) -> Figure:
    """Its t wherever that was tested, and its effect where that is significant."""
    viewpoint = content.viewpoint_of(result._atlas)
    template = content.leading(result._atlas, result._atlas.template_)
    arrays = template, result.tested, result.t[term], result.effect[term], result.p[term] <= LEVEL
    template, tested, t, effect, is_found = map(viewpoint.upright, arrays)
    planes = _planes(viewpoint, t, is_found if is_found.any() else tested)
    ratios = [plane.width / plane.height for plane in planes]
    side_by_side = len(planes) == 1
    height = min(0.42 * _INCHES / ratios[0], 5) + 0.4 if side_by_side else 1.8 * _INCHES / sum(ratios) + 0.7
    figure = Figure((_INCHES, min(height, _INCHES)), layout="compressed")
    rows = figure.subplots(1, 2)[:, None] if side_by_side else figure.subplots(2, len(planes), width_ratios=ratios)
    layers = ("t", t, tested, 0.6), (f"effect, where p \u2264 {LEVEL}", effect, is_found, 0.9)
    for row, (title, values, where, opacity) in zip(rows, layers, strict=True):
        limit = float(np.abs(values[where if where.any() else tested]).max()) or 1.0
        for axes, plane in zip(row, planes, strict=True):
            box = show_plane(axes, plane, plane.cut(template), viewpoint.grey_range).get_extent()
            axes.set_title(plane.name, fontsize=9)
            shown = np.ma.masked_where(~plane.cut(where), plane.cut(values))
            layer = axes.imshow(shown, "RdBu_r", vmin=-limit, vmax=limit, alpha=opacity, extent=box)
            if (cut := plane.cut(is_found)).any() and not cut.all() and min(cut.shape) > 1:
                axes.contour(cut, [0.5], colors="gold", linewidths=1, extent=box, origin="upper")
        figure.colorbar(layer, ax=list(row), label=title, shrink=0.9)
    return figure


def _planes(viewpoint: Viewpoint, t: np.ndarray, where: np.ndarray) -> list[Plane]:
    """Three through the peak, and further slices through what was found."""
    if t.ndim == 2:
        return viewpoint.planes
    peak = np.unravel_index(np.abs(t).argmax(), t.shape)
    depths = np.quantile(np.nonzero(where)[0], (np.arange(N_FURTHER_SLICES) + 0.5) / N_FURTHER_SLICES).astype(int)
    pairs = zip(viewpoint.planes, peak, strict=True)
    through_peak = [replace(plane, index=int(at), name=f"{plane.name}, at the peak") for plane, at in pairs]
    return through_peak + [replace(viewpoint.planes[0], index=at) for at in depths.tolist()]


def _regions(result: Morphometry, term: str) -> dict[str, object]:
    table = result.regions
    rows = np.flatnonzero((table["term"] == term) & np.isfinite(table["t"]))
    strongest = rows[np.argsort(-np.abs(table["t"][rows]), kind="stable")][:MOST_REGIONS]
    return {"regions": [{name: table[name][row] for name in table} for row in strongest], "n_regions": len(rows)}


def _uri(figure: Figure) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=_DOTS_PER_INCH, bbox_inches="tight", metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}"
