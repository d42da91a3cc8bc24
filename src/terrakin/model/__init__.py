"""Parameters, priors, the covariance, and what a likelihood must offer."""
