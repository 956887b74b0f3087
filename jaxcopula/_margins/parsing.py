"""Check one setting of a margin, as the user gave it, and put it in its standard form."""

import contextlib
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from jaxcopula._errors import InputError, suggest
from jaxcopula._margins.detect import TREATMENTS
from jaxcopula._margins.families import FAMILIES, SHARED_NAMES
from jaxcopula._margins.family import SUPPORTS, Margin

_LIMITS = ("censor_below", "censor_above", "truncate_below", "truncate_above")
_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True)
_TRUTHS |= dict.fromkeys(("false", "no", "off", "none", "0", ""), False)


def read_setting(column: Hashable, key: str, value: Any, period: str) -> object:
    """The value for the field `key` of a `MarginSpec`, or `None` to keep its default."""

    def refusal(wanted: str) -> InputError:
        return InputError(f"`{key}` of column {column!r} must be {wanted}, but is {value!r}.")

    if key == "shared" and isinstance(value, str | int | np.bool_):
        value = _TRUTHS.get(str(value).strip().lower(), value)
        if value is True:
            return "shared"
    if value is None or value is False:
        return None
    if key == "family":
        return _family(column, value)
    if key == "atoms":
        try:
            atoms = np.unique(np.asarray(value, float))
        except (TypeError, ValueError):
            raise refusal("a list of numbers") from None
        if not np.isfinite(atoms).all():
            raise refusal("finite")
        return tuple(atoms.tolist())
    if key == "tail":
        if not (isinstance(value, str) and value == "pareto"):
            raise refusal('"pareto"')
        return value
    if key == "threshold":
        with contextlib.suppress(TypeError, ValueError):
            if value is not True and np.isfinite(float(value)):
                return float(value)
        raise refusal("a number in the column's units")
    if key == "bracket":
        is_list = isinstance(value, Collection) and not isinstance(value, str | Mapping)
        if not (is_list and len(value) == 2 and all(isinstance(name, str) for name in value)):
            raise refusal("two columns' names")
        return tuple(name.replace("{period}", period) for name in value)
    if isinstance(value, str):
        return value.replace("{period}", period)
    if key not in _LIMITS:
        raise refusal("text")
    with contextlib.suppress(TypeError, ValueError):
        if value is not True and not np.isnan(float(value)):
            return float(value)
    raise refusal("a number or a column's name")


def _family(column: Hashable, value: object) -> str | Margin:
    known = [*TREATMENTS, *FAMILIES]
    if isinstance(value, str) and value in known:
        return value
    if isinstance(value, str) and value == "pareto":
        raise InputError(
            f"Unknown margin 'pareto' for column {column!r}. For a Pareto tail on its own "
            "distribution give {'tail': 'pareto'}, or on the command line `auto; tail=pareto`. For "
            "the whole column, use gpd or lomax."
        )
    if not isinstance(value, Margin):
        raise InputError(f"Unknown margin {value!r} for column {column!r}. {suggest(value, known)}")
    supports = [name for name in SUPPORTS if name != "levels"]
    with contextlib.suppress(AttributeError):  # the subclass may have left either out
        if value.name not in set(known) - SHARED_NAMES and value.support in supports:
            return value
    raise InputError(
        f"The margin of column {column!r} needs a `name` of its own, and a `support` from: "
        f"{', '.join(supports)}."
    )
