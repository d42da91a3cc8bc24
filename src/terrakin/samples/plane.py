"""Planar coordinates, which have a unit of length but no coordinate system."""

KM_PER_UNIT = {"mm": 1e-6, "cm": 1e-5, "m": 1e-3, "km": 1.0, "ft": 0.3048e-3}
