"""Raster and vector files, and their geometry."""
