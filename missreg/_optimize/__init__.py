"""The EM loop, its acceleration and the observed information."""
