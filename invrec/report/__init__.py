"""Plots, evaluation and the HTML report."""
