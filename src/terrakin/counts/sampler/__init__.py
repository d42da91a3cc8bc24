"""An exact, self-tuning Hamiltonian sampler for the count likelihoods."""
