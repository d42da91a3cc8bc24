"""The scan of loci: which follow the environment, and which are more differentiated than the rest."""
