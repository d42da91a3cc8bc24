"""Graphs over the landscape, and the ways across them."""
