"""The package's frozen dataclasses as plain data, and back.

Each is written as its tag and its fields by name. Both are part of the saved format: a field may be
added if it has a default, but to rename or remove one takes a new format.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from missreg._classic.mixture_parameters import MixtureParameters
from missreg._conditionals.registry import Family
from missreg._covariance.correlation import GroupingFactor, Variances
from missreg._design.estimability import Estimability
from missreg._estep.plan import Accuracy
from missreg._fitting.freedom import KenwardRoger, Satterthwaite, SmallSample
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Formula
from missreg._formula.random_terms import RandomTerm
from missreg._formula.resolved import FixedContrast
from missreg._io.estimates import SavedEstimates
from missreg._io.plain_data import Tagged
from missreg._model.binomial_recipe import BinomialRecipe
from missreg._model.censored_recipe import CensoredRecipe
from missreg._model.cox_recipe import CoxRecipe
from missreg._model.family_recipe import FamilyRecipe
from missreg._model.recipe import Recipe
from missreg._model.subject_recipe import RandomEffectsRecipe, RepeatedMeasuresRecipe
from missreg._reporting.plain import LabelledRows, MixtureRecord, NormalRecord, PlainRecord
from missreg._reporting.record import MixedRecord, Record, VariableRow
from missreg._spec.correlation import RandomEffectsSpec, RepeatedMeasuresSpec
from missreg._spec.model import ConditionalSpec, ModelSpec, Role
from missreg._spec.statement import Statement
from missreg._spec.subject_means import SubjectMean
from missreg._spec.subjects import SubjectSpec
from missreg._spec.variables import Variable

TYPES: dict[str, type] = {
    # What the user said.
    "statement": Statement,
    "formula": Formula,
    "factor": Factor,
    "expression": Expression,
    "contrast": FixedContrast,
    "random term": RandomTerm,
    "random effects": RandomEffectsSpec,
    "repeated measures": RepeatedMeasuresSpec,
    "linear recipe": Recipe,
    "family recipe": FamilyRecipe,
    "binomial recipe": BinomialRecipe,
    "censored recipe": CensoredRecipe,
    "cox recipe": CoxRecipe,
    "random-effects recipe": RandomEffectsRecipe,
    "repeated-measures recipe": RepeatedMeasuresRecipe,
    # The model that it resolved to.
    "model": ModelSpec,
    "conditional": ConditionalSpec,
    "role": Role,
    "family": Family,
    "variable": Variable,
    "subjects": SubjectSpec,
    "subject mean": SubjectMean,
    # The fit.
    "estimates": SavedEstimates,
    "accuracy": Accuracy,
    "estimability": Estimability,
    "record": Record,
    "variable row": VariableRow,
    "mixed record": MixedRecord,
    "variances": Variances,
    "grouping factor": GroupingFactor,
    "small sample": SmallSample,
    "satterthwaite": Satterthwaite,
    "kenward-roger": KenwardRoger,
    # A fit that is not one regression.
    "plain record": PlainRecord,
    "normal record": NormalRecord,
    "mixture record": MixtureRecord,
    "mixture parameters": MixtureParameters,
    "labelled rows": LabelledRows,
}
_TAGS = {kind: tag for tag, kind in TYPES.items()}

# For a type that needs more than its fields: a function from its object to the fields to save, or
# from the saved fields to its object.
Special = Mapping[type, Callable[..., Any]]


def flatten(value: Any, special: Special | None = None) -> Any:
    """`value`, with a `Tagged` in place of each object of the `TYPES`."""
    kind = type(value)
    if kind in _TAGS:
        parts = special[kind](value) if special and kind in special else saved_fields(value)
        return Tagged(_TAGS[kind], flatten(parts, special))
    return _within(value, lambda item: flatten(item, special))


def build(value: Any, special: Special | None = None) -> Any:
    """The inverse of `flatten`."""
    if isinstance(value, Tagged):
        kind = TYPES[value.tag]
        return (special or {}).get(kind, kind)(**build(value.fields, special))
    return _within(value, lambda item: build(item, special))


def saved_fields(value: Any) -> dict[str, Any]:
    if isinstance(value, Role):
        return {"value": value.value}
    if not is_dataclass(value):
        return value._asdict()
    saved = (field.name for field in fields(value) if field.metadata.get("saved", True))
    return {name: getattr(value, name) for name in saved}


def _within(value: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {key: convert(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(convert, value))
    return tuple(map(convert, value)) if isinstance(value, tuple) else value
