"""Landmarks and other points: their files, their coordinates, and whose they are."""
