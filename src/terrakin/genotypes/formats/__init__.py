"""A reader for each genotype format."""
