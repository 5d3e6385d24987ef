"""The model as a chain of regressions: which links it has, and their columns and algebra."""
