"""The likelihoods, each with its own sampler."""
