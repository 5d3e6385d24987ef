"""Formulas: their terms, the values of their expressions, and their coding.

This is the only package that imports patsy.
"""
