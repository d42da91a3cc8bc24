"""The table that people keep: a row for each sample, and loci, coordinates and notes in its columns."""
