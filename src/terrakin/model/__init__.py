"""Settings, priors, parameters and the decay of covariance; what a likelihood must offer; and MCMC."""
