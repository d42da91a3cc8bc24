"""The Gaussian limit of the model, fitted from a K x K summary: a likelihood, and the basis of all checks."""
