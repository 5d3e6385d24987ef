"""What the user gets back: estimates, tests, summaries and saved fits."""
