"""Read a statsmodels family by what it does, since its class and its name can both mislead."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from statsmodels.genmod import families

from missreg._conditionals.binomial import Binomial
from missreg._conditionals.gamma import Gamma
from missreg._conditionals.gaussian import Gaussian
from missreg._conditionals.links import LINKS
from missreg._conditionals.negative_binomial import NegativeBinomial
from missreg._conditionals.poisson import Poisson
from missreg._conditionals.registry import Family
from missreg._errors import MissregError, listing
from missreg._types import Array

MEANS = np.array([0.01, 0.1, 0.35, 0.5, 0.8, 0.99, 3.0, 250.0])  # at which behaviour is compared
VARIANCES: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "Binomial": ("mu (1 - mu)", lambda mu: mu * (1 - mu)),
    "Poisson": ("mu", lambda mu: mu),
    "Gamma": ("mu**2", np.square),
    "Gaussian": ("constant", np.ones_like),
}

FAMILIES = {
    family.name: family for family in (Binomial, Poisson, NegativeBinomial, Gamma, Gaussian)
}


def read_family(family: object) -> Family:
    """Our family with the same likelihood and link. One that was changed is refused."""
    name = next((name for name in FAMILIES if isinstance(family, getattr(families, name))), None)
    if name is None:
        raise MissregError(
            f"family must be one of statsmodels' {listing(FAMILIES)}, such as "
            f"sm.families.Poisson(), not {family!r}."
        )
    assert isinstance(family, families.Family)
    means = MEANS[MEANS < 1] if name == "Binomial" else MEANS
    options: dict[str, str | float] = {}
    if isinstance(family, families.NegativeBinomial):
        alpha = options["alpha"] = float(family.alpha)
        if not 0 < alpha < np.inf:
            raise MissregError(f"alpha must be positive, not {alpha:g}. For zero, use Poisson.")
        formula, variance = "mu + alpha mu**2", lambda mu: mu + alpha * mu**2
    else:
        formula, variance = VARIANCES[name]
    if not _agrees(family.variance, means, variance(means)):
        raise MissregError(
            f"The variance function of this {name} family is not the usual {formula}. That makes "
            "a quasi-likelihood, and missing values need a full one. Use the plain family with "
            "cov_type='HC0', or impute and fit each copy with statsmodels."
        )
    if changed := _replaced_methods(family, getattr(families, name)):
        raise MissregError(
            f"This family changes {listing(changed)} of statsmodels' {name}, and missreg would not "
            "use the change. Use the plain family, or impute and fit each copy with statsmodels."
        )
    links = FAMILIES[name].links
    link = next((own for own in links if _is_link(family.link, own, means)), None)
    if link is None:
        given = type(family.link).__name__.lower()
        changed_link = " as this object defines it" if given in links else ""
        raise MissregError(
            f"The {name} family takes the links {listing(links)}, not {given!r}{changed_link}."
        )
    return Family(name, {"link": link, **options})


def _agrees(function: Callable[[Array], Array], at: Array, expected: Array) -> bool:
    try:
        with np.errstate(all="ignore"):
            return np.allclose(function(at.copy()), expected, rtol=1e-9, atol=1e-12)
    except (TypeError, ValueError, NotImplementedError):
        return False


def _is_link(link: families.links.Link, name: str, means: Array) -> bool:
    eta = LINKS[name](means)
    slope = LINKS[name].inverse(eta).first
    return (
        _agrees(link, means, eta)
        and _agrees(link.inverse, eta, means)
        and _agrees(link.deriv, means, 1 / slope)
    )


def _replaced_methods(family: object, plain: type) -> list[str]:
    """The methods of the class `plain` that a subclass, or the object itself, has replaced."""
    neutral = {"variance", "link", "starting_mu"}  # compared apart, or of no effect on a fit
    names = (name for name in dir(plain) if name not in neutral and not name.startswith("__"))
    return [
        name
        for name in names
        if callable(method := getattr(plain, name))
        and (name in vars(family) or getattr(type(family), name) != method)
    ]
