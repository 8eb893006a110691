"""Boxes and masks from labelling tools: one file for each format."""
