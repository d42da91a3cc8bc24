"""A resistance surface whose logarithm is linear in layers, with coefficients to be learned."""
