"""`amala.load`."""

from pkgutil import resolve_name
from typing import Any

from amala.io.storage import PathLike
from amala.pipeline.fits import AtlasFit, ClassifierFit, MixtureFit
from amala.pipeline.formats import KINDS, read_model

_CLASSES = {AtlasFit: "atlas:Atlas", MixtureFit: "mixture:AtlasMixture", ClassifierFit: "classifier:AtlasClassifier"}


def load(path: PathLike) -> Any:
    """Open a saved model, of this version or any earlier one. Reading it runs no code.

    Parameters
    ----------
    path : path
        Its file, or the folder that `amala fit` wrote.

    Returns
    -------
    Atlas, AtlasMixture or AtlasClassifier
    """
    return load_kind(path, tuple(KINDS))


def load_kind(path: PathLike, kinds: tuple[str, ...], **options: object) -> Any:
    """`options` replace the saved ones. Only the class that is needed is imported."""
    with read_model(path, kinds) as (fit, saved):
        return resolve_name(f"amala.estimators.{_CLASSES[type(fit)]}")(**saved | options)._adopt(fit)
