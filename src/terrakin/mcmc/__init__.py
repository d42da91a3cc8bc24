"""Running chains of any sampler until they converge."""
