"""Formats that spell out each allele, and so can hold microsatellites."""
