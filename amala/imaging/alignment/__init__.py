"""Affine alignment of a population, and the common frame that it gives."""

from amala.imaging.alignment.affine import Aligner, Level  # noqa: F401  (old pickles name them here)
