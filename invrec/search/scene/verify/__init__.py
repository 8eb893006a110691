"""Measuring how an image differs from an example at a pose."""
