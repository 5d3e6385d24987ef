"""A model's rows, and the caller's objects that its formula uses, as plain data."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from types import ModuleType
from typing import Any

from missreg._errors import MissregError
from missreg._formula.evaluation import ModelData
from missreg._frame.column import Column
from missreg._frame.parts import Parts
from missreg._frame.survey import Survey
from missreg._frame.table import Table
from missreg._results import storage

_SURVEY = ("observed", "gaps", "labelled", "width", "values", "order")


def describe_data(data: ModelData, rows: bool) -> dict[str, Any]:
    kept = rows and data.rows is not None and data.rows.in_memory
    return {
        "table": _describe_table(data.table) if kept else None,
        "missed": _describe_table(data.missed) if kept else None,
        "na_values": data.na_values,
        "notes": data.notes,
        "surveys": {code: {f: getattr(s, f) for f in _SURVEY} for code, s in data.surveys.items()},
        "transforms": data.states,
        "pooled": data.pooled,
    }


def restore_data(state: Mapping[str, Any]) -> ModelData:
    table, missed = _restore_table(state["table"]), _restore_table(state["missed"])
    surveys = {code: Survey(*(s[f] for f in _SURVEY)) for code, s in state["surveys"].items()}
    rest = (
        state["na_values"],
        state["notes"],
        surveys,
        state["transforms"],
        state["pooled"],
        missed,
    )
    return ModelData(None if table is None else Parts([table]), *rest)


def _describe_table(table: Table | None) -> dict[str, Any] | None:
    if table is None:
        return None
    columns = {name: [c.values, c.labels, c.declared] for name, c in table.columns.items()}
    return {
        "columns": columns,
        "index": table.index,
        "places": table.places,
        "weight": table.weight,
    }


def _restore_table(state: Mapping[str, Any] | None) -> Table | None:
    if state is None:
        return None
    columns = {name: Column(*parts) for name, parts in state["columns"].items()}
    return Table(columns, state["index"], state["places"], state["weight"])


def describe_names(used: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Constants by value, and modules and functions by where they can be imported from."""
    return {name: _describe(value) for name, value in used.items()}


def _describe(value: Any) -> dict[str, Any]:
    if isinstance(value, ModuleType):
        return {"module": value.__name__}
    name = getattr(value, "__name__", None)
    for module in (getattr(value, "__module__", None), "patsy.builtins", "numpy", "scipy.special"):
        found = isinstance(name, str) and getattr(sys.modules.get(module or ""), name, None)
        if found is value and module != "__main__":
            return {"module": module, "attribute": name}
    with suppress(MissregError):
        storage.encode(value, [])
        return {"value": value}
    return {}


class SavedNames(Mapping[str, Any]):
    """The objects that a saved formula uses. The loader's variables supply what was not saved."""

    def __init__(self, described: Mapping[str, dict[str, Any]], loader: Mapping[str, Any]) -> None:
        self._described, self._loader = described, loader

    def __contains__(self, name: object) -> bool:
        return name in self._described

    def __getitem__(self, name: str) -> Any:
        entry = self._described[name]
        if "value" in entry:
            return entry["value"]
        if "module" in entry:
            with suppress(ImportError, AttributeError):
                module = importlib.import_module(entry["module"])
                return getattr(module, entry["attribute"]) if "attribute" in entry else module
        if name in self._loader:
            return self._loader[name]
        raise MissregError(
            f"The formula uses your own {name!r}, and a saved fit holds no code. Define {name!r} "
            "as it was, then load the fit again."
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._described)

    def __len__(self) -> int:
        return len(self._described)
