"""Maximise a likelihood, judge the maximum, and estimate the covariance."""
