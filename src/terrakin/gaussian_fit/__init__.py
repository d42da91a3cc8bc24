"""The model's Gaussian limit, fitted in moments from a K x K summary. Every run's checks stand on it."""
