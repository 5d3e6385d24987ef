"""From the user's frame to clean columns. Nothing here knows of formulas or models."""
