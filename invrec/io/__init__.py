"""Images, data sets and model files, and the reading of ``X``."""
