"""Files: images, tables, curves and data sets."""
