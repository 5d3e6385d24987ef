"""Formulas: their terms, the values of their expressions, and their coding.

A formula is parsed into terms, each a product of factors, and each factor has an `Expression` of
some columns. `settling` decides once, on the whole frame, what each expression means, and keeps
that in its `View`. `evaluation` gives the values, and `coding` the design's columns.

This package imports patsy, so that the others need not.
"""
