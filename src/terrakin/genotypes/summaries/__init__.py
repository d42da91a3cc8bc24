"""A K x K summary of the genotypes, whose size does not depend on the number of loci."""
