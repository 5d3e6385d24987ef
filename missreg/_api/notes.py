"""The sentences under a summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from missreg._conditionals.chain import ParameterMap
from missreg._data.summary import ColumnSummary
from missreg._design.design import Design
from missreg._design.estimability import Estimability
from missreg._errors import DataWarning, listing, warn
from missreg._formula.expression import Expression
from missreg._formula.parsing import Factor
from missreg._optimize.loop import Solution
from missreg._results.record import Record
from missreg._spec.model import Role

AT_RANDOM = (
    "Values are assumed missing at random: given what the model observes, the chance of a gap "
    "does not depend on the missing value."
)
_WEIGHTS = {
    "freq_weights": "Rows are counted by their frequency weights.",
    "sampling_weights": "Rows carry sampling weights, scaled to mean 1.",
}


def variable_rows(
    design: Design, factors: Sequence[Factor], summaries: Mapping[str, ColumnSummary]
) -> list[tuple[str, int, int, str]]:
    """Each variable's gaps and distribution: the response, the chain, then what is given."""
    laws: dict[Expression, str] = {}
    descriptions = {c.variable: c.description for c in design.chain.conditionals}
    for spec in sorted(design.spec.conditionals, key=lambda spec: spec.role != Role.RESPONSE):
        law = descriptions.get(spec.variables[0].name, "normal")
        for variable in spec.variables:
            laws[variable.expression] = law if spec.role == Role.INFERRED else f"{law}, {spec.role}"
    used = {name for expression in laws for name in expression.columns}
    for name in (name for factor in factors for name in factor.expression.columns):
        if name not in used:
            laws[Expression.of_column(name)] = "none, conditioned on"
    counts = {e: summaries[e.code] for e in laws}
    return [(e.label, s.gaps, s.gaps + s.observed, laws[e]) for e, s in counts.items()]


def mark_not_estimable(record: Record, estimability: Estimability) -> None:
    """Put what the data leave undetermined on the record, with a warning as its first note."""
    if estimability.is_complete:
        return
    record.estimability = vars(estimability)
    if names := np.array(record.names)[estimability.in_empty_cells()].tolist():
        message = (
            f"Not estimable: {listing(names)}. The design has an empty cell: a combination of "
            "levels that never occurs, or a column that is zero in every row. The other "
            "coefficients are fitted as usual. If the cell should have rows, check the data."
        )
        record.notes.insert(0, warn(message, DataWarning))


def on_inference(record: Record, weighting: str | None) -> list[str]:
    notes = [AT_RANDOM, "FMI is the fraction of a coefficient's information that the gaps take."]
    if weighting:
        notes.append(_WEIGHTS[weighting])
    if record.freedom is not None:
        notes.append("Small-sample correction: variances are scaled up, and tests use t.")
    elif record.df_resid * (1 - record.fmi.max()) < 60:
        notes.append(
            "The sample is small, so z intervals are too short. Use fit(small_sample=True)."
        )
    return notes


def on_boundaries(design: Design, solution: Solution) -> list[str]:
    observed_information = solution.observed_information
    if observed_information is None or not solution.converged or not design.chain.steps:
        return []
    scale, response = ParameterMap(design.chain.equations), design.spec.response
    responses = (
        [response.variable.name] if response and response.is_single_index else []
    )  # separation has a note of its own

    def owners(directions: np.ndarray) -> str:
        size = np.abs(directions / np.linalg.norm(directions, axis=0))
        pairs = zip(scale.equations, scale.spans, strict=True)
        moved = [e.variable for e, span in pairs if size[span].max(initial=0) > 1e-3]
        return listing(name for name in moved if name not in responses)

    notes = []
    if names := owners(observed_information.boundary()):
        notes.append(
            f"The model for {names} is at a boundary: an empty cell has a fitted probability of "
            "zero. The coefficients above are well defined."
        )
    if names := owners(observed_information.unidentified()):
        notes.append(
            f"Part of the model for {names} is not identified. The coefficients above do not "
            "depend on that part."
        )
    return notes


def on_likelihood(design: Design) -> list[str]:
    if len(design.spec.conditionals) == 1:
        return []
    return ["Compare the likelihood, AIC and BIC only with fits that model the same variables."]


def on_rows(design: Design) -> list[str]:
    notes = []
    if idle := int(design.coverage.rows[0] - design.coverage.rows[1]):
        notes.append(f"Rows with no modelled variable observed carry no information: {idle:,}.")
    for variable in design.spec.variables:
        gaps = {n: design.data.column_summary(n).gaps for n in variable.expression.columns}
        if unused := [name for name, count in gaps.items() if 0 < count < variable.gaps]:
            notes.append(
                f"{variable.name} is one variable, missing where any of its columns is. Its model "
                f"does not use the values of {listing(unused)} in those rows."
            )
    return notes
