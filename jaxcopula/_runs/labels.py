"""Columns' names, levels and periods in JSON, so that each comes back in its own type."""

import datetime
import decimal
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcopula._runs.schema import Label


def _of_moment(moment: datetime.datetime) -> list[str | None]:
    # The first is a ZoneInfo's name and the second a pytz zone's, and pytz may not be installed.
    zone = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)
    return [moment.isoformat(), zone, pd.Timestamp(moment).unit]


def _timestamp(text: str, zone: str | None, unit: str) -> pd.Timestamp:
    moment = pd.Timestamp(text).as_unit(unit)
    return moment.tz_convert(zone) if zone else moment


# By tag: the type, its parts, and how it is made from them. A subclass comes before its base.
_TYPES: dict[str, tuple[type, Callable[[Any], Sequence[object]], Callable[..., Hashable]]] = {
    "float": (float, lambda x: [repr(x)], float),
    "timestamp": (pd.Timestamp, _of_moment, _timestamp),
    "datetime": (datetime.datetime, _of_moment, lambda *p: _timestamp(*p).to_pydatetime()),
    "date": (datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "span": (pd.Timedelta, lambda x: [str(x), x.unit], lambda x, u: pd.Timedelta(x).as_unit(u)),
    "timedelta": (
        datetime.timedelta,
        lambda x: [x.days, x.seconds, x.microseconds],
        datetime.timedelta,
    ),
    "period": (
        pd.Period,
        lambda x: [x.ordinal, x.freqstr],
        lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    ),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "decimal": (decimal.Decimal, lambda x: [str(x)], decimal.Decimal),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
}


def encode(label: object) -> Label:
    """A tuple becomes a list. A type that is not known here becomes its text."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Series([label])[0]
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return [encode(part) for part in label]
    if label is None or type(label) is str or type(label) is int or type(label) is bool:
        return label
    if type(label) is float and np.isfinite(label):
        return label
    for tag, (kind, parts, _) in _TYPES.items():
        if isinstance(label, kind) and label is not pd.NaT:
            return {tag: [encode(part) for part in parts(label)]}
    return str(label)


def decode(stored: Label) -> Hashable:
    if isinstance(stored, list):
        return tuple(map(decode, stored))
    if isinstance(stored, dict):
        ((tag, parts),) = stored.items()
        if not isinstance(parts, list):
            raise ValueError(f"{stored} is no label")
        return _TYPES[tag][2](*map(decode, parts))
    return stored


def encode_each(labels: Sequence[Hashable] | None) -> list[Label] | None:
    return None if labels is None else [encode(label) for label in labels]


def decode_each(stored: list[Label]) -> list[Hashable]:
    return [decode(each) for each in stored]
