"""Lineages: ancestry that allows for isolation by distance."""
