"""The EM loop, its acceleration and the observed information. It knows nothing of any model.

A model states its steps as an `EMProblem` (problem.py), and `maximize` (loop.py) fits it.
"""
