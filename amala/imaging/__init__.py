"""Geometry and grey levels of images in memory. It knows no file."""
