"""A look at the gaps, before any model."""
