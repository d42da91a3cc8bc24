"""The plots, whose public names are in `terrakin.plots`."""
