"""The robust estimator, and the check that compares maximum likelihood with it."""
