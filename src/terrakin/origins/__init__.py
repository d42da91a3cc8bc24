"""Where samples came from: their likeness to the sites, the places to search, and calibrated regions."""
