"""The conditionals that format 1 inferred from a formula and its options."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import combinations, groupby

from missreg._conditionals.registry import Family
from missreg._data.summary import ColumnSummary
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor, Term
from missreg._spec.model import ConditionalSpec, Role
from missreg._spec.statement import Statement
from missreg._spec.variables import Summaries, Variable, column_summary

INTERCEPT: Term = ()


def conditional(
    variables: list[Variable], terms: Sequence[Term], role: Role, strata: Sequence[Variable] = ()
) -> ConditionalSpec:
    family = Family("categorical" if variables[0].categorical else "normal")
    return ConditionalSpec(variables, terms, role, family, strata)


def row_chain(
    statement: Statement,
    summaries: Summaries,
    response: ConditionalSpec,
    extra: Sequence[Term] = (),
) -> list[ConditionalSpec]:
    """Covariates, then the response, then auxiliaries with any `extra` terms."""
    auxiliaries = []
    for factor in statement.auxiliary:
        summary = summaries[factor.expression.code]
        categorical = factor.wrapped or _looks_categorical(summary)
        levels = summary.levels if categorical else None
        auxiliaries.append(Variable(factor.expression, levels, summary.gaps))
    chain = [*_covariate_chain(statement, summaries), response]
    terms = [INTERCEPT, *response.terms, response.variables[0].main_effect, *extra]
    for categorical, run in groupby(auxiliaries, lambda variable: variable.categorical):
        for group in [[variable] for variable in run] if categorical else [list(run)]:
            chain.append(conditional(group, terms, Role.AUXILIARY))
            terms = terms + [variable.main_effect for variable in group]
    return chain


def subject_chain(
    statement: Statement, summaries: Summaries, constant: Collection[str]
) -> list[ConditionalSpec]:
    """The same rules, applied to the formula's part in the columns that are `constant`."""
    formula = statement.formula
    terms = [term for term in formula.terms if _columns(term).issubset(constant)]
    covered = set().union(*(_columns(term) for term in terms if _complete(term, summaries)))
    for factor in [factor for term in formula.terms if term not in terms for factor in term]:
        names = [name for name in factor.expression.columns if name in constant]
        whole = len(names) == len(factor.expression.columns)
        for part in [(factor,)] if whole else map(_column_term, names):
            if part not in terms and not (_complete(part, summaries) and _columns(part) <= covered):
                terms.append(part)
    reduced = replace(statement, formula=replace(formula, terms=terms))
    response = Variable(formula.response.expression, None, 0)
    return [
        *_covariate_chain(reduced, summaries),
        conditional([response], formula.terms, Role.RESPONSE),
    ]


def _looks_categorical(summary: ColumnSummary) -> bool:
    if summary.labelled or summary.values is None:
        return summary.labelled
    whole = all(isinstance(value, int) for value in summary.values)
    return len(summary.values) == 2 or (len(summary.values) == 3 and whole)


def _columns(term: Term) -> set[str]:
    return {name for factor in term for name in factor.expression.columns}


def _column_term(name: str) -> Term:
    return (Factor(name, Expression.of_column(name)),)


def _complete(term: Term, summaries: Summaries) -> bool:
    return not any(column_summary(summaries, name).gaps for name in _columns(term))


def _modelled_covariates(statement: Statement, summaries: Summaries) -> list[Variable]:
    factors = statement.covariate_factors
    uses: dict[str, dict[Expression, None]] = defaultdict(dict)
    for factor in factors:
        for name in factor.expression.columns:
            uses[name][factor.expression] = None

    listed = [formula.response.expression for formula in statement.stated]
    origins: dict[Expression, float | None] = dict.fromkeys(listed)
    for name, expressions in uses.items():
        summary = column_summary(summaries, name)
        stated = [expression for expression in listed if expression.columns == (name,)]
        if statement.mode == "auto" and not summary.gaps and not stated:
            continue
        only, *others = expressions
        floors = [floor for each in expressions if (floor := each.floor(name)) is not None]
        if not others and summaries[only.code].width == 1:
            origins[only] = None
        elif stated and not stated[0].bare:
            origins[stated[0]] = stated[0].log_origin()
        elif stated or not floors or not summary.gaps or _looks_categorical(summary):
            origins[Expression.of_column(name)] = None
        else:
            logs = [each for each in expressions if each.log_origin() == max(floors)]
            origins[logs[0] if logs else Expression.log_of(name, max(floors))] = max(floors)

    wrapped = {factor.expression for factor in factors if factor.wrapped}
    variables = []
    for expression, origin in origins.items():
        columns = [column_summary(summaries, name) for name in expression.columns]
        if origin is not None:
            variables.append(Variable(expression, None, columns[0].gaps, origin))
            continue
        summary = summaries[expression.code]
        categorical = expression in wrapped or summary.labelled
        if not categorical and expression not in listed:
            recoded = len(columns) == 1 and _looks_categorical(columns[0])
            categorical = _looks_categorical(summary) or (recoded and summary.values is not None)
        variables.append(
            Variable(expression, summary.levels if categorical else None, summary.gaps)
        )
    return sorted(variables, key=lambda variable: (variable.gaps, variable.name))


def _parents(factors: Iterable[Factor], variables: Sequence[Variable]) -> list[Variable]:
    modelled = {variable.expression for variable in variables}
    expressions = {factor.expression for factor in factors}
    columns = {name for expression in expressions - modelled for name in expression.columns}
    return [v for v in variables if v.expression in expressions or v.column in columns]


def _covariate_chain(statement: Statement, summaries: Summaries) -> list[ConditionalSpec]:
    variables = _modelled_covariates(statement, summaries)
    if statement.mode != "auto":
        return _location_chain(variables, cellwise=statement.mode == "cellwise")

    given = _complete_terms(statement.formula.terms, summaries)
    listed = {formula.response.expression for formula in statement.stated}
    waiting = [variable for variable in variables if variable.expression not in listed]
    chain: list[ConditionalSpec] = []
    placed: list[Variable] = []

    def infer(group: list[Variable]) -> None:
        terms = [term for term in given if set(_parents(term, variables)) <= set(placed)]
        earlier = [v for v in placed if v.gaps and (v.categorical or not group[0].categorical)]
        terms += [variable.main_effect for variable in earlier]
        chain.append(conditional(group, [INTERCEPT, *terms], Role.INFERRED))
        placed.extend(group)
        waiting[:] = [variable for variable in waiting if variable not in group]

    def infer_in_order(wanted: list[Variable]) -> None:
        continuous = [variable for variable in wanted if not variable.categorical]
        for variable in list(waiting):
            if variable.categorical and (continuous or variable in wanted):
                infer([variable])
        if continuous:
            infer(continuous)

    for formula in statement.stated:
        (variable,) = (v for v in variables if v.expression == formula.response.expression)
        needed = _parents(formula.predictors, variables)
        infer_in_order([other for other in waiting if other in needed])
        chain.append(conditional([variable], formula.terms, Role.STATED))
        placed.append(variable)
    infer_in_order(list(waiting))
    return chain


def _location_chain(variables: list[Variable], cellwise: bool) -> list[ConditionalSpec]:
    def saturated(categoricals: list[Variable]) -> list[Term]:
        factors = [variable.main_effect[0] for variable in categoricals]
        return [term for size in range(len(factors) + 1) for term in combinations(factors, size)]

    categoricals = [variable for variable in variables if variable.categorical]
    continuous = [variable for variable in variables if not variable.categorical]
    chain = [
        conditional([variable], saturated(categoricals[:i]), Role.INFERRED)
        for i, variable in enumerate(categoricals)
    ]
    if continuous and cellwise:
        chain.append(conditional(continuous, [INTERCEPT], Role.INFERRED, strata=categoricals))
    elif continuous:
        chain.append(conditional(continuous, saturated(categoricals), Role.INFERRED))
    return chain


def _complete_terms(terms: list[Term], summaries: Summaries) -> list[Term]:
    whole = [term for term in terms if term and _complete(term, summaries)]
    covered = set().union(*map(_columns, whole))
    extra: dict[Term, None] = {}
    for factor in (factor for term in terms for factor in term):
        others = [_column_term(name) for name in factor.expression.columns if name not in covered]
        alone = [term for term in others if _complete(term, summaries)]
        extra |= dict.fromkeys([(factor,)] if alone and _complete((factor,), summaries) else alone)
    return whole + list(extra)
