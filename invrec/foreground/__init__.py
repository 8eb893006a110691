"""Telling an object from a plain background."""
