"""Results as words, plots, GIS files and a report."""
