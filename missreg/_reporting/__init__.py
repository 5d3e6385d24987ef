"""What a fit reports: its numbers as plain data, and the notes under its summary."""
