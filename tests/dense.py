"""Mixed-model likelihoods from the whole rows-by-rows covariance, as an independent check."""

import numpy as np
import pandas as pd
from scipy import stats


def visits_table(seed, subjects=60, visits=4, dropout=0.15):
    """A trial with sites, two baseline reals and two baseline categories, all still complete."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(subjects), "arm": np.resize(["a", "b"], subjects)})
    people["site"], people["smoker"] = people.id // 5, rng.integers(2, size=subjects).astype(float)
    people["stage"] = rng.choice(["I", "II", "III"], subjects)
    people["base"] = people.smoker + rng.normal(size=subjects)
    people["bmi"] = 0.5 * people.base + rng.normal(size=subjects)
    data = people.merge(pd.DataFrame({"t": np.arange(visits, dtype=float)}), how="cross")
    level, slope = rng.normal(size=(2, subjects))
    data["visit"], data["rater"] = [f"v{t:.0f}" for t in data.t], rng.integers(8, size=len(data))
    data["y"] = data.base + data.smoker + data.t * (data.arm == "b") + rng.normal(size=len(data))
    data["y"] += level[data.id] + 0.5 * (slope + level / 2)[data.id] * data.t
    data["y"] += 1.5 * rng.normal(size=subjects)[data.site] + rng.normal(size=8)[data.rater]
    return data[(data.t == 0) | (rng.random(len(data)) > dropout)].reset_index(drop=True)


def blank_subjects(data, names, seed=0, by="id", rate=0.2):
    rng = np.random.default_rng(seed)
    gaps = {name: (rng.random(data[by].max() + 1) < rate)[data[by]] for name in names}
    return data.assign(**{name: data[name].mask(gap) for name, gap in gaps.items()})


def loglik(x, y, v, beta=None, reml=False):
    """At `beta`, or else at the generalised least-squares estimate."""
    inverse = np.linalg.inv(v)
    precision = x.T @ inverse @ x
    beta = np.linalg.solve(precision, x.T @ inverse @ y) if beta is None else beta
    value = stats.multivariate_normal.logpdf(y, x @ beta, v)
    return value - reml * np.linalg.slogdet(precision / (2 * np.pi))[1] / 2


def effects_covariance(data, components):
    """V as a function of the variance components, read from their labels."""
    pieces = []
    for group, label in components.index[:-1]:
        codes = data.groupby(group.split(":")).ngroup().to_numpy()
        names = label[4:-1].split(", ")
        a, b = (
            np.ones(len(data)) if n == "Intercept" else data[n].to_numpy()
            for n in (names[0], names[-1])
        )
        outer = np.outer(a, b) if len(names) == 1 else np.outer(a, b) + np.outer(b, a)
        pieces.append(outer * (codes[:, None] == codes))
    pieces = np.array([*pieces, np.eye(len(data))])
    return lambda values: np.tensordot(values, pieces, 1)


def visit_covariance(data, matrix):
    t, subject = data.t.to_numpy(int), data.id.to_numpy()
    return matrix[np.ix_(t, t)] * (subject[:, None] == subject)
