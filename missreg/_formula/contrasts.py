"""A model's own copy of a contrast. patsy's contrasts refuse to be pickled or copied."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import patsy

from missreg._formula.syntax import revive


@dataclass(frozen=True, eq=False)
class HeldContrast:
    """A contrast as its class and attributes. It follows patsy's protocol for a contrast."""

    kind: type
    attributes: dict[str, Any]

    @property
    def references(self) -> dict[str, Any]:
        """The level that the contrast singles out, if one was given, by its attribute's name."""
        options = {patsy.Treatment: "reference", patsy.Sum: "omit"}
        return {
            option: self.attributes[option]
            for kind, option in options.items()
            if issubclass(self.kind, kind) and self.attributes.get(option) is not None
        }

    def code_with_intercept(self, levels: Sequence[Hashable]) -> patsy.ContrastMatrix:
        contrast = revive(self.kind, self.attributes)
        if self.kind is patsy.ContrastMatrix:
            return contrast
        return contrast.code_with_intercept(levels)

    def code_without_intercept(self, levels: Sequence[Hashable]) -> patsy.ContrastMatrix:
        contrast = revive(self.kind, self.attributes)
        if self.kind is patsy.ContrastMatrix:
            return contrast
        return contrast.code_without_intercept(levels)


def held(contrast: Any) -> Any:
    """A HeldContrast for a contrast object. A class or a plain matrix is left as it is."""
    is_coder = hasattr(contrast, "code_without_intercept") and not isinstance(contrast, type)
    if isinstance(contrast, patsy.ContrastMatrix) or (is_coder and hasattr(contrast, "__dict__")):
        return HeldContrast(type(contrast), dict(vars(contrast)))
    return contrast
