"""The search through a classifier."""
