"""Filling the gaps from a fitted chain, and checking that chain against the data."""
