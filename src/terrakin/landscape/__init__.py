"""GIS layers and sample sheets, reduced to named distances between populations."""
