"""Features of normalized images."""
