"""What every part needs as it works: notes and progress, workers, limits, and safe writing."""
