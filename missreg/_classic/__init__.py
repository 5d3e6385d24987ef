"""Grouped counts and finite mixtures, as problems for the loop.

A mixture is standardised (standardising.py) and then maximised (mixture.py) from several starts
(starts.py, search.py), for each number of components that is to be compared (selection.py).
"""
