"""The binomial and beta-binomial likelihoods of allele counts."""
