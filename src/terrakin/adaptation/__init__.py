"""Genomic offset: how far a change of climate takes each place from what its genes suit."""
