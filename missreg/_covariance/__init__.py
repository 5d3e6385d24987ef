"""Normal responses that are correlated within subjects: y ~ N(X b, V).

kernel.py fixes the notation and the interface of a family of V. The families are in effects.py
(random effects) and repeated.py (a matrix over visits). marginal.py is the likelihood with complete
covariates, and joint.py that with incomplete ones. docs/mixed.md derives the formulas.
"""
