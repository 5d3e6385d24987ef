"""A likelihood written apart from the package, from the labels of a fit's parameters alone.

It writes down the joint density of a completed row and sums it over the missing categories. The
log-density is quadratic in the missing reals, so a few evaluations determine it and its integral.
"""

import itertools
import re
from collections import defaultdict

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.special import log_softmax, logsumexp
from statsmodels.tools.numdiff import approx_fprime, approx_hess


def column(label, frame):
    """The design column with this patsy label, under treatment coding."""
    values = np.ones(len(frame))
    for part in [] if label == "Intercept" else label.split(":"):
        if part in frame:
            values = values * frame[part].to_numpy(float)
        elif match := re.fullmatch(r"(?:C\()?(\w+)\)?\[(?:T\.)?(\w+)\]", part):
            values = values * is_level(frame[match[1]], match[2])
        else:
            values = values * np.asarray(eval(part, {"np": np, "I": lambda v: v}, frame), float)
    return values


def is_level(series, text):
    return np.asarray(series == (float(text) if series.dtype.kind in "fi" else text))


def all_parameters(results):
    """Labels, estimates and covariance of every parameter, on the user's scale."""
    scale, optimum = results._fit.design.parameter_map, results._fit
    covariance = scale.stretch(scale.stretch(optimum.covariance).T)
    return scale.labels, scale.to_user(optimum.params), covariance


class Oracle:
    def __init__(self, labels, data, skip=()):
        self.links = defaultdict(list)
        for i, (variable, label) in enumerate(labels):
            self.links[variable].append((i, label))
        names = {variable.split(" | ")[0]: terms for variable, terms in self.links.items()}
        self.categoricals = [name for name, terms in names.items() if ": " in terms[0][1]]
        self.reals = [name for name in names if name not in [*self.categoricals, *skip]]
        self.rows = len(data)
        self.frame = self._complete(data)
        self._columns = {}

    def _complete(self, data):
        """Every row with every combination of categories, at every node of its missing reals."""
        records, self.cases = [], defaultdict(list)
        levels = {name: sorted(data[name].dropna().unique()) for name in self.categoricals}
        for i, row in enumerate(data.to_dict("records")):
            cats = [name for name in self.categoricals if pd.isna(row[name])]
            reals = [name for name in self.reals if pd.isna(row[name])]
            for combination in itertools.product(*(levels[name] for name in cats)):
                self.cases[tuple(reals)].append((i, len(records)))
                filled = row | dict(zip(cats, combination, strict=True))
                records += [filled | dict(zip(reals, n, strict=True)) for n in self.nodes(reals)]
        return pd.DataFrame(records)

    def nodes(self, reals):
        return [
            n
            for n in itertools.product((-1.0, 0.0, 1.0), repeat=len(reals))
            if np.abs(n).sum() <= 2
        ]

    def integrate(self, reals, values):
        """The log of the integral of exp(quadratic), from its values at the nodes."""
        m, nodes = len(reals), np.array(self.nodes(reals))
        pairs = (nodes[:, :, None] * nodes[:, None]).reshape(len(nodes), -1)
        basis = np.column_stack([np.ones(len(nodes)), nodes, -pairs / 2])
        fit = values @ np.linalg.pinv(basis).T
        slope, precision = fit[:, 1 : m + 1], fit[:, m + 1 :].reshape(len(fit), m, m)
        peak = np.einsum("nm,nm->n", slope, np.linalg.solve(precision, slope[..., None])[..., 0])
        return fit[:, 0] + (peak + m * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]) / 2

    def predictor(self, terms, params):
        for _, label in terms:
            if label not in self._columns:
                self._columns[label] = column(label, self.frame)
        return sum(params[i] * self._columns[label] for i, label in terms)

    def link_density(self, variable, terms, params):
        name, _, cell = variable.partition(" | ")
        if name in self.categoricals:
            by_level = defaultdict(list)
            for i, label in terms:
                by_level[label.split(": ")[0]].append((i, label.split(": ")[1]))
            odds = [np.zeros(len(self.frame))]
            odds += [self.predictor(own, params) for own in by_level.values()]
            if (name, "code") not in self._columns:
                code = sum(j * is_level(self.frame[name], v) for j, v in enumerate(by_level, 1))
                self._columns[name, "code"] = code
            picked = self._columns[name, "code"][None]
            return np.take_along_axis(log_softmax(odds, axis=0), picked, axis=0)[0]
        *coefficients, (last, _) = terms
        residual = self.frame[name].to_numpy() - self.predictor(coefficients, params)
        density = -((residual / np.exp(params[last])) ** 2 + np.log(2 * np.pi)) / 2 - params[last]
        for condition in cell.split(", ") if cell else []:
            density = density * is_level(
                self.frame[condition.split("=")[0]], condition.split("=")[1]
            )
        return density

    def by_row(self, params):
        return self.sum_out(sum(self.link_density(v, t, params) for v, t in self.links.items()))

    def sum_out(self, joint):
        """Each row's log-likelihood, from the joint log-density at every node."""
        owners, values = [], []
        for reals, cases in self.cases.items():
            rows, starts = np.array(cases).T
            at_nodes = joint[starts[:, None] + np.arange(len(self.nodes(reals)))]
            owners.append(rows)
            values.append(self.integrate(reals, at_nodes) if reals else at_nodes[:, 0])
        owners, values = np.concatenate(owners), np.concatenate(values)
        return logsumexp(np.where(owners == np.arange(self.rows)[:, None], values, -np.inf), axis=1)

    def __call__(self, params):
        return self.by_row(params).sum()


def assert_is_maximum(loglik, estimates, errors, llf):
    """The value, a zero gradient, and the standard `errors` of the first so many parameters."""
    expected = np.sqrt(np.diag(np.linalg.inv(-approx_hess(estimates, loglik))))
    assert_allclose(loglik(estimates), llf, atol=1e-6)
    assert np.abs(approx_fprime(estimates, loglik, centered=True) * expected).max() < 1e-4
    assert_allclose(errors, expected[: len(errors)], rtol=1e-4)


def check_maximum(loglik, params, covariance, llf, tolerance=1e-4, directions=6):
    """The value, a zero gradient, and a Hessian that is minus the inverse of `covariance`.

    In coordinates where `covariance` is the identity, every entry of the Hessian enters its
    second derivative along a random direction, which must be -1.
    """
    top = loglik(params)
    assert abs(top - llf) < tolerance / 100, top - llf
    root, h = np.linalg.cholesky(covariance), 0.01
    for direction in np.random.default_rng(0).normal(size=(directions, len(params))):
        move = h * root @ direction / np.linalg.norm(direction)
        up, down = loglik(params + move), loglik(params - move)
        assert abs(up - down) / (2 * h) < tolerance, (up - down) / (2 * h)
        assert abs((up + down - 2 * top) / h**2 + 1) < tolerance


def hessian(function, params, steps):
    moves = np.diag(steps)
    result = np.empty_like(moves)
    for i, j in zip(*np.tril_indices(len(params)), strict=True):
        a, b = moves[i], moves[j]
        value = function(params + a + b) - function(params + a - b)
        value += function(params - a - b) - function(params - a + b)
        result[i, j] = result[j, i] = value / (4 * steps[i] * steps[j])
    return result


class GridOracle(Oracle):
    """The same likelihood on a dense grid, for any terms and any law of the response.

    `grids` has each real's points and weights. `outcome(frame, eta, log_sd)` is the log-density of
    a response that is not normal, where it is observed. `derive` adds columns to the grid.
    """

    def __init__(self, labels, data, grids, outcome=None, derive=lambda frame: frame):
        self.grids, self.outcome = grids, outcome
        super().__init__(labels, data, skip=["y"] * bool(outcome))
        self.frame = derive(self.frame)

    def nodes(self, reals):
        return list(itertools.product(*(self.grids[name][0] for name in reals)))

    def integrate(self, reals, values):
        weights = np.prod(list(itertools.product(*(self.grids[name][1] for name in reals))), axis=1)
        return logsumexp(values, axis=1, b=weights)

    def link_density(self, variable, terms, params):
        if variable != "y" or self.outcome is None:
            return super().link_density(variable, terms, params)
        scaled = terms[-1][1] == "log sd"
        eta = self.predictor(terms[: -1 if scaled else None], params)
        density = self.outcome(self.frame, eta, params[terms[-1][0]] if scaled else 0.0)
        return np.where(self.frame.y.isna(), 0.0, density)


def grid(*edges, points=40):
    """Gauss-Legendre points and weights between each pair of edges."""
    x, w = np.polynomial.legendre.leggauss(points)
    spans = list(itertools.pairwise(edges))
    return (
        np.concatenate([a + (b - a) * (x + 1) / 2 for a, b in spans]),
        np.concatenate([(b - a) * w / 2 for a, b in spans]),
    )
