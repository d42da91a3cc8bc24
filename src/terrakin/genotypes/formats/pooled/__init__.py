"""Formats that describe whole populations."""
