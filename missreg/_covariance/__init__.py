"""Responses that are correlated within subjects. docs/mixed.md derives the formulas."""
