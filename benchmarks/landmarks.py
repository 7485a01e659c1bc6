"""The distance from the landmarks that an atlas marks on held-out wings to their published places.

With the affine alignment alone, the mean places are learnt and marked without any deformation.
The picture goes to results/landmarks.png.
"""

import csv
import warnings

import numpy as np
from common import data_folder, machine, make_parser, print_table
from matplotlib.patches import Circle
from pictures import grid, save

import amala


def published() -> dict[str, np.ndarray]:
    with (data_folder() / "wings/participants.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    return {row["name"]: np.array([[row[f"{axis}{k}"] for axis in "xy"] for k in range(1, 13)], float) for row in rows}


def affine_of(subject: amala.Registration) -> np.ndarray:
    return subject._subject.placement.subject_to_template


def moved(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
    return places @ matrix[:2, :2].T + matrix[:2, 2]


def measure(seed: int) -> tuple[amala.Atlas, dict[str, np.ndarray]]:
    """The errors are by subject and landmark."""
    wings, truth = data_folder() / "wings", published()
    atlas = amala.Atlas(random_state=seed).fit(wings / "train/images", landmarks=wings / "participants.csv")
    train, test = (atlas.register(wings / part / "images") for part in ("train", "test"))
    train = [one for one in train if one.name in atlas.subjects_["name"][~atlas.subjects_["outlier"]]]
    aligned = np.mean([moved(affine_of(one), truth[one.name]) for one in train], axis=0)
    marked = {
        "No alignment": [np.mean([truth[one.name] for one in train], axis=0)] * len(test),
        "Affine alignment alone": [moved(np.linalg.inv(affine_of(one)), aligned) for one in test],
        "amala": [list(one.landmarks.values()) for one in test],
    }
    true = np.array([truth[one.name] for one in test])
    return atlas, {name: np.linalg.norm(places - true, axis=2) for name, places in marked.items()}


def draw(atlas: amala.Atlas, errors: dict[str, np.ndarray]) -> None:
    figure, [[axes]] = grid(1, 1, (9, 5.4))
    axes.imshow(atlas.template_, "gray")
    places = np.array(list(atlas.landmarks_.values()))
    for method, colour in (("Affine alignment alone", "tab:blue"), ("amala", "tab:red")):
        for place, radius in zip(places, errors[method].mean(axis=0), strict=True):
            circle = axes.add_patch(Circle(place, radius, fill=False, color=colour, linewidth=1.5))
        circle.set_label(method)
    for name, place in atlas.landmarks_.items():
        axes.annotate(name, place, (9, 9), textcoords="offset points")
    axes.set(ylim=(places[:, 1].max() + 25, places[:, 1].min() - 35))
    axes.set_axis_off()
    axes.legend(title="Radius: mean error on held-out wings", loc="lower right")
    save(figure, "landmarks")


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    warnings.filterwarnings("ignore", message="passed over|Still changing")
    print(machine())
    atlas, errors = measure(parser.parse_args().seed)
    rows = ([name, x.mean(), np.median(x), np.quantile(x, 0.9), x.max()] for name, x in errors.items())
    print_table(["Error in pixels", "Mean", "Median", "90th percentile", "Largest"], rows)
    draw(atlas, errors)


if __name__ == "__main__":
    main()
