"""What is computed from a fit: predictions, profiles, influence and other checks."""
