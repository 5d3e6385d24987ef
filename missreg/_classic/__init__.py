"""Grouped counts and finite mixtures, as problems for the loop."""
