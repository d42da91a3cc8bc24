"""Objects that R saved."""
