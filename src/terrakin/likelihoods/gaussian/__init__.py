"""The Gaussian limit as a full model: draws, prediction and comparison."""
