"""How a calculation ended, in a form that passes through `jit` and `vmap`."""

from typing import Any

import numpy as np

from jaxam.core.pytree import Numbers, pytree

OK, TOLERANCE_NOT_REACHED, NOT_CONVERGED, NOT_FINITE, INVALID_INPUT = range(5)

_MESSAGES = {
    "ok": "finished as asked",
    "tolerance-not-reached": "the interval is valid, but wider than the tolerance",
    "not-converged": "an iterative solver stopped short of its tolerance",
    "not-finite": "the calculation gave NaN or infinity; check the payoff and any user function",
    "invalid-input": "an input broke a rule; make the same call outside jit to see which",
}
_NAMES = tuple(_MESSAGES)


@pytree
class Status:
    """Prints as its name and compares with one: `result.status == "ok"`.

    The names are "ok", "tolerance-not-reached", "not-converged", "not-finite" and
    "invalid-input". `code` is the position in that list.
    """

    code: Numbers

    @property
    def ok(self) -> Any:
        return self.code == OK

    @property
    def message(self) -> str:
        return _MESSAGES[_NAMES[int(self.code)]]

    def __eq__(self, other: object) -> Any:
        if isinstance(other, str):
            if other not in _NAMES:
                raise ValueError(f"{other!r} is no status; use one of {', '.join(_NAMES)}")
            other = _NAMES.index(other)
        return self.code == getattr(other, "code", other)

    def __ne__(self, other: object) -> Any:
        return (self == other) ^ True

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.code, dtype)

    def __repr__(self) -> str:
        try:
            return str(np.array(_NAMES)[np.asarray(self.code)])
        except (TypeError, IndexError):
            return f"Status({self.code!r})"
