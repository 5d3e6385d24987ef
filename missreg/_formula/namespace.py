"""The objects that a formula's names stand for, in a form that can be pickled and copied."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import patsy.builtins


def patsy_name(value: Any) -> str | None:
    """The name under which patsy provides this object. center's own __name__ is not it."""
    names = patsy.builtins.__all__
    return next((name for name in names if getattr(patsy.builtins, name) is value), None)


class Namespace(dict[str, Any]):
    """A dict whose modules and patsy transforms are pickled by where to import them from."""

    def __reduce__(self) -> tuple[type[Namespace], tuple[dict[str, Any]]]:
        return Namespace, ({name: _portable(value) for name, value in self.items()},)

    def __copy__(self) -> Namespace:
        return Namespace(self)


@dataclass(frozen=True)
class _Import:
    """Is unpickled as the object that it names."""

    module: str
    attribute: str | None = None

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[str, str | None]]:
        return _imported, (self.module, self.attribute)


def _imported(module: str, attribute: str | None) -> Any:
    found = importlib.import_module(module)
    return found if attribute is None else getattr(found, attribute)


def _portable(value: Any) -> Any:
    if isinstance(value, ModuleType):
        return _Import(value.__name__)
    name = patsy_name(value)
    return value if name is None else _Import("patsy.builtins", name)
