"""Clustering, and classification with several templates a class.

python benchmarks/mixtures.py [clusters] [spine_classes] [all_digits]
"""

import numpy as np
from common import data_folder, digits, print_table, run_parts, spines, timed
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, log_loss

import amala

TRIPLES = ((0, 1, 2), (3, 5, 8), (4, 7, 9), (1, 6, 7))


def agreement(images: np.ndarray, classes: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The adjusted Rand index of amala and of k-means, and amala's clusters."""
    count = len(np.unique(classes))
    found = amala.AtlasMixture(n_components=count, random_state=0).fit_predict(images)
    means = KMeans(count, n_init=10, random_state=0).fit_predict(images.reshape(len(images), -1))
    return adjusted_rand_score(classes, found), adjusted_rand_score(classes, means), found


def clusters() -> None:
    images, classes = digits("train", per_class=50)
    chosen = {triple: np.isin(classes, triple) for triple in TRIPLES}
    rows = ((triple, *agreement(images[rows], classes[rows])[:2]) for triple, rows in chosen.items())
    print_table(("50 digits of each of", "adjusted Rand index", "of k-means"), rows)


def spine_classes() -> None:
    with np.load(data_folder() / "spines.npz") as file:
        classes = file["classes"]
    ours, theirs, found = agreement(spines(), classes)
    print(f"\nspines: adjusted Rand index {ours:.2f}; of k-means {theirs:.2f}")
    count = found.max() + 1
    rows = ((name, *np.bincount(found[classes == name], minlength=count)) for name in np.unique(classes))
    print_table(("experts' class", *(f"component {k}" for k in range(count))), rows)


def all_digits() -> None:
    classifier = amala.AtlasClassifier(n_components=8, n_iter=24, random_state=0)
    fitting, (images, classes) = timed(classifier.fit, *digits("train"))[1], digits("test")
    probabilities, predicting = timed(classifier.predict_proba, images)
    row = (
        100 * np.mean(probabilities.argmax(axis=1) != classes),
        log_loss(classes, probabilities),
        fitting,
        predicting,
    )
    print_table(("test error, %", "log loss", "fit, s", "predict, s"), [row])


if __name__ == "__main__":
    run_parts(__doc__, clusters, spine_classes, all_digits)
