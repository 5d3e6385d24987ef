"""A look at the missing values, before any model."""
