"""3D Slicer's markups, .mrk.json."""

import json
from pathlib import Path

import numpy as np

from amala._errors import InputError, interpreting, reading
from amala.imaging.points import Points
from amala.io.points.marks import FROM_RAS, MILLIMETRES, Marks, Space
from amala.io.storage import atomic_path

_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.3.json#"
)


def read_markups(path: Path, owner: str) -> Marks:
    """The control points of all its markups. The defaults are the schema's: LPS and millimetres."""
    with reading(path):
        content = json.loads(path.read_bytes())
    if not isinstance(content, dict) or "markups" not in content:
        raise InputError(f"{path}: is not a markups file of 3D Slicer")
    names, places, units = [], [], set()
    with interpreting(path):
        for markup in content["markups"]:
            system, unit = markup.get("coordinateSystem", "LPS"), markup.get("coordinateUnits", "mm")
            units.add(unit := unit if isinstance(unit, str) else unit[0])  # or a DICOM code
            if system not in ("LPS", "RAS") or unit not in MILLIMETRES:
                raise InputError(f"{path}: is in {system} and {unit}, where LPS or RAS, and mm or um, are needed")
            scale = MILLIMETRES[unit] * (FROM_RAS if system == "RAS" else 1)
            for point in markup.get("controlPoints", []):
                names.append(str(point.get("label", "")).strip())
                place = np.full(3, np.nan)
                # A point that was skipped or unset keeps a position, which means nothing.
                if "position" in point and point.get("positionStatus", "defined") == "defined":
                    place = np.array(point["position"], float)
                    if place.shape != (3,) or not np.isfinite(place).all():
                        raise InputError(f"{path}: the position of point {len(names)} is not three numbers")
                places.append(place * scale)
    if not places:
        raise InputError(f"{path}: holds no points")
    if any(names) and not all(names):
        raise InputError(f"{path}: point {names.index('') + 1} has no label, though others have")
    space: Space = "itk" if units == {"mm"} else "world"
    return Marks(str(path), owner, tuple(filter(None, names)), np.array(places), space)


def write_markups(path: Path, points: Points) -> None:
    """One point list, from 3D places in LPS."""
    rows = [
        {"label": name, "position": place, "positionStatus": "defined"}
        if is_present
        else {"label": name, "positionStatus": "missing"}
        for name, place, is_present in zip(points.names, points.places.tolist(), points.is_present, strict=True)
    ]
    markup = {"type": "Fiducial", "coordinateSystem": "LPS", "coordinateUnits": "mm", "controlPoints": rows}
    with atomic_path(path) as partial:
        partial.write_text(json.dumps({"@schema": _SCHEMA, "markups": [markup]}, indent=1), encoding="utf-8")
