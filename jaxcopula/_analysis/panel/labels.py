"""The names of the periods that follow a panel, in the panel's own spelling.

Edits of the last name are tried until the reader of times finds one at the next step. So any
spelling that can be read can be continued, and only the reader need know what it means.
"""

import datetime
import itertools
import re
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from jaxcopula._reading.times import MONTHS, in_proportion, period_label, read_times

_YEAR = r"(?<!\d)(?:1[89]|2[01])\d\d"
_PARTS = re.compile(
    rf"({_YEAR}(?=\d{{1,4}}(?!\d))|(?<={_YEAR})\d\d(?=\d\d(?!\d))|\d+"  # 20201231 has three
    rf"|(?<![a-z])(?:{'|'.join(f'{month}|{month[:3]}' for month in MONTHS)})(?![a-z]))",
    re.IGNORECASE | re.ASCII,
)
_MOST_TRIES = 3000


def following(
    periods: Sequence[Hashable], steps: Sequence[int], count: int, name: str = ""
) -> list[Hashable]:
    """`count` more `periods`, of their type and a step apart. `name` is their column's.

    Periods that are no times go on as "last+1" and "last+2".
    """
    last = periods[-1]
    if isinstance(last, pd.Period) and isinstance(periods[0], pd.Period):
        stride = (last.ordinal - periods[0].ordinal) // (steps[-1] - steps[0])
        return [
            pd.Period(ordinal=last.ordinal + stride * (k + 1), freq=last.freq) for k in range(count)
        ]
    labels = [period_label(period) for period in periods]
    steps = list(steps)
    for _ in range(count):
        label = _next(labels, steps, name)
        if label is None:
            return [f"{period_label(last)}+{k + 1}" for k in range(count)]
        labels.append(label)
        steps.append(steps[-1] + 1)
    return [_like(last, label) for label in labels[-count:]]


def _next(labels: list[str], steps: list[int], name: str) -> str | None:
    known = read_times(labels, name)
    if known is None or not in_proportion(known.steps, steps):
        return None
    for label in _edits(labels, steps[-1] - steps[-2]):
        found = read_times([*labels, label], name)
        is_alike = found is not None and found.is_time >= known.is_time
        if found and is_alike and in_proportion(found.steps, [*steps, steps[-1] + 1]):
            return label
    return None


def _edits(labels: list[str], gap: int) -> Iterator[str]:
    """The likeliest come first. December 2014 must not lead to 2014-13, which reads as a week."""
    split = [_PARTS.split(label) for label in labels]
    if len(set(map(len, split))) == 1:
        for may_pass_12 in False, True:
            choices = [
                _choices(parts, gap, may_pass_12) if place % 2 else parts[-1:]
                for place, parts in enumerate(zip(*split, strict=True))
            ]
            yield from map("".join, itertools.islice(itertools.product(*choices), _MOST_TRIES))
    before, last = pd.to_numeric(pd.Series(labels[-2:]), errors="coerce")
    if np.isfinite(last - before):
        yield f"{last + (last - before) / gap:.15g}"


def _choices(parts: Sequence[str], gap: int, may_pass_12: bool) -> list[str]:
    """What may come next in one place, which has held these numbers or months."""
    last = parts[-1]
    if not all(part.isdigit() for part in parts):
        is_full = any(len(part) > 3 for part in parts)
        months = [month if is_full else month[:3] for month in MONTHS]
        style = str.upper if last.isupper() else str.lower if last.islower() else str.title
        return [last, *map(style, months)]
    numbers = list(map(int, parts))
    now = numbers[-1]
    later = [now + 1, now + (now - numbers[-2]) // gap]
    found = [now, *(x for x in later if may_pass_12 or not max(numbers) <= 12 < x)]
    if 28 <= min(numbers) <= max(numbers) <= 31:  # the ends of months
        found = [31, 30, 29, 28, *found]
    if now < 100:
        found += [*range(13 if max(numbers) <= 12 else 32), *(x % 100 for x in later if x >= 100)]
    width = min(map(len, parts))
    return [f"{number:0{width}}" for number in dict.fromkeys(found) if number >= 0]


def _like(period: Hashable, label: str) -> Hashable:
    """The label in the type of another period."""
    if isinstance(period, datetime.datetime):
        moment = pd.Timestamp(label)
        return moment if period.tzinfo is None else moment.tz_convert(period.tzinfo)
    if isinstance(period, datetime.date):
        return datetime.date.fromisoformat(label)
    if isinstance(period, int | np.integer):
        return int(label)
    return float(label) if isinstance(period, float | np.floating) else label
