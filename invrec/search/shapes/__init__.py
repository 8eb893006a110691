"""Whole shapes: spectra, refinement and strokes."""
