"""From a formula, its options and a frame to a resolved model with its rows."""
