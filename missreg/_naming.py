"""Keep the names of private base classes out of Python's own messages."""

from __future__ import annotations

import inspect
from functools import update_wrapper
from types import FunctionType
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def own_methods(cls: Class) -> Class:
    """Give a class its own copy of each public method that it inherits.

    A misspelt argument is reported under the method's qualified name, which is otherwise that of
    the class that defined it.
    """
    for name in dir(cls):
        method = inspect.getattr_static(cls, name, None)
        if isinstance(method, FunctionType) and name[0] != "_" and name not in vars(cls):
            copy = FunctionType(
                method.__code__, method.__globals__, name, method.__defaults__, method.__closure__
            )
            update_wrapper(copy, method)
            copy.__kwdefaults__ = method.__kwdefaults__
            copy.__qualname__ = f"{cls.__name__}.{name}"
            setattr(cls, name, copy)
    return cls
