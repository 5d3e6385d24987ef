"""The constructors and their models, which only wire the other packages together."""
