"""What the readers of files are built from."""
