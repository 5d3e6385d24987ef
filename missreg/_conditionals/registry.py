"""Which class each family's name stands for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from missreg._conditionals.base import Conditional, Setting
from missreg._conditionals.binomial import Binomial
from missreg._conditionals.censored import Censored
from missreg._conditionals.gamma import Gamma
from missreg._conditionals.gaussian import Gaussian
from missreg._conditionals.multinomial import Multinomial
from missreg._conditionals.normal import Normal
from missreg._conditionals.ordinal import Ordinal
from missreg._conditionals.poisson import Poisson

# The families that `distributions=` offers for a covariate or an auxiliary.
DISTRIBUTIONS: list[type[Conditional]] = [Normal, Multinomial, Ordinal]
Distribution = Literal["normal", "categorical", "ordinal"]  # their names, for a type checker
# Those that only a constructor chooses.
RESPONSES: list[type[Conditional]] = [Binomial, Poisson, Gamma, Gaussian, Censored]

CONDITIONALS = {conditional.name: conditional for conditional in DISTRIBUTIONS + RESPONSES}


@dataclass(frozen=True)
class Family:
    """A conditional's name and options, such as its link. This is what a saved fit holds of it."""

    name: str
    options: Mapping[str, str | float] = field(default_factory=dict)

    @property
    def kind(self) -> type[Conditional]:
        return CONDITIONALS[self.name]

    def build(self, setting: Setting) -> Conditional:
        return self.kind(setting, **self.options)


NORMAL = Family(Normal.name)
CATEGORICAL = Family(Multinomial.name)
