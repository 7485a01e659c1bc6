"""Affine alignment of a population, and the common frame that it gives."""

from amala._pickles import old_names

__getattr__ = old_names(__name__)
