"""Open a saved fit."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

from missreg._api.censored import CensoredModel
from missreg._api.glm import GLM
from missreg._api.linear import OLS
from missreg._api.mixedlm import MixedLM
from missreg._api.mmrm import MMRM
from missreg._formula.scope import caller_names
from missreg._io import storage
from missreg._results.mixture import MixtureResults
from missreg._results.plain import NormalResults, PlainResults
from missreg._results.record import Record

_MODELS: dict[str, Any] = {model._kind: model for model in (OLS, GLM, CensoredModel, MixedLM, MMRM)}
_PLAIN = {kind._kind: kind for kind in (PlainResults, NormalResults, MixtureResults)}


def _model(state: dict[str, Any], caller: Mapping[str, Any]) -> Any:
    mine = {name: caller[name] for name in state["names"] if name in caller}
    return _MODELS[state["kind"]]._restore(state, ChainMap(mine, vars(sys.modules["__main__"])))


def load(fname: storage.Target) -> Any:
    """Read a fit written by its ``save`` method, in this release or an earlier one.

    Loading runs no code from the file. Predicting evaluates the saved formula, which is code, so
    predict only from files that you trust. A function of your own that the formula calls must be
    importable, or be defined where you call `load`.

    Parameters
    ----------
    fname : path or binary file

    Returns
    -------
    Results
    """
    state, caller = storage.read(fname), caller_names()
    try:
        model = None if state["model"] is None else _model(state["model"], caller)
        if "plain" in state:
            return _PLAIN[state["kind"]](model=model, **state["plain"])
        assert model is not None
        engine = model._engine(model, saved=state["estimates"])
        return model._results(model, Record(**state["record"]), engine)
    except (KeyError, TypeError) as error:
        raise storage.damaged(error) from error


# Pickles refer to this function by module and name, so they must get the public one.
load.__module__ = "missreg"
