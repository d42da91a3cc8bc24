"""A first look at the genotypes, with no model: diversity, F_ST, principal components and suspect samples."""
