"""Arcs of an outline."""
