"""Time as people spell it, in a long table's column or in a wide table's names.

This is the one place that reads it. Labels may carry other text, as `pay_2014Q3` does, if all
carry the same.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcopula._numerics.steps import from_zero


class Times(NamedTuple):
    steps: list[int]  # whole numbers with the periods' own order and spacing
    is_time: bool = True  # or else they are only numbers, as in x1 and x2
    guess: str | None = None  # what was assumed, if the labels could mean something else


class _Unsure(Exception):
    """The labels can be read in two ways that differ."""


class _Found(NamedTuple):
    """The matches of one pattern, one in each label."""

    parts: dict[str, list[str]]  # by the name of the pattern's group
    before: str  # the text that precedes every one

    def numbers(self, group: str) -> np.ndarray:
        return np.array([int(text) for text in self.parts[group]])


MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_YEAR_WORDS = {"y", "yr", "year", "fy", "syear"}
_UNIT_WORDS = {"t", "w", "wave", "period", "round", "quarter", "month", "week", "day"}
_A_YEAR = {"h": 2, "s": 2, "q": 4, "t": 4, "m": 12, "w": 53}
_PIECES = {
    "year": r"(?P<year>(?:1[89]|2[01])\d\d)",
    "any_year": r"(?P<year>(?:1[89]|2[01])?\d\d)",
    "month": rf"(?<![a-z])(?P<month>{'|'.join(f'{m}|{m[:3]}' for m in MONTHS)}|sept)(?![a-z])",
    "alone": r"(?<![a-wyz])",  # not part of a name such as q1_2_10; R puts an X before a date
    "gap": r"[-_/.,:' ]*",
    "mark": r"[-_/. ]",
    "clock": r"(?P<clock>[t ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?:z|[+-]\d\d:?\d\d)?)?",
}


def period_label(period: object) -> str:
    """A period as text, without the zeros that its type adds."""
    text = str(period).removesuffix(" 00:00:00")
    return text.removesuffix(".0") if isinstance(period, float) else text.strip()


def read_times(periods: Sequence[object], name: str = "") -> Times | None:
    """The periods' times, or `None` if their order is not certain. `name` is their column's."""
    texts = _with_whole_months([period_label(period).lower() for period in periods])
    try:
        for pattern, reader in _READERS:
            for found in _matches(pattern, texts):
                if (times := reader(found)) is not None:
                    return times
    except _Unsure:
        return None
    ordinals = [period.ordinal for period in periods if isinstance(period, pd.Period)]
    if len(ordinals) == len(periods):
        return Times(ordinals)
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    if (np.abs(numbers) < 1e15).all():
        return _of_numbers(numbers, name, texts)
    for found in _matches(r"(?P<number>\d{{1,9}})", texts):
        return _of_numbers(found.numbers("number"), found.before or name, found.parts["number"])
    return None


def in_proportion(numbers: Sequence[float], steps: Sequence[int]) -> bool:
    """Whether `numbers` have the order and the spacing of `steps`."""
    rises, gaps = np.diff(numbers), np.diff(steps)
    return len(gaps) == 0 or bool((rises * gaps[0] == gaps * rises[0]).all() and rises @ gaps > 0)


def _with_whole_months(texts: list[str]) -> list[str]:
    """As a number, October 2014 loses its last digit: 2014.09, 2014.1, 2014.11."""
    could_be_months = all(re.fullmatch(r"\d{4}\.(0\d|1[0-2]?)", text) for text in texts)
    if could_be_months and any(".0" in text for text in texts):
        return [text.ljust(7, "0") for text in texts]
    return texts


def _matches(pattern: str, texts: list[str]) -> Iterator[_Found]:
    """Each place at which all the labels hold the pattern, and differ in nothing else."""
    compiled = re.compile(rf"(?<!\d){pattern.format(**_PIECES)}(?!\d)", re.ASCII)
    if not texts or not compiled.search(texts[0]):
        return
    for matches in zip(*(compiled.finditer(text) for text in texts), strict=False):
        around = {(m.string[: m.start()], m.string[m.end() :]) for m in matches}
        if len(around) == 1:
            parts = {group: [m[group] or "" for m in matches] for group in compiled.groupindex}
            yield _Found(parts, around.pop()[0])


def _years(found: _Found) -> np.ndarray:
    """Two digits stand for 1950 to 2049."""
    years = found.numbers("year")
    return np.where(years < 100, 1950 + (years - 50) % 100, years)


def _months(found: _Found) -> np.ndarray:
    short = [month[:3] for month in MONTHS]
    return np.array([short.index(text[:3]) + 1 for text in found.parts["month"]])


def _of_dates(
    found: _Found, years: np.ndarray, months: np.ndarray, days: np.ndarray
) -> Times | None:
    """In months if each date has its own, unless a step about as long divides their gaps."""
    clocks = found.parts.get("clock", [""] * len(years))
    # A change to summer time does not make a day longer.
    if len({re.sub(r"(z|[+-][\d:]+)$", "", clock) for clock in clocks}) == 1:
        clocks = [""] * len(years)
    each = zip(years, months, days, clocks, strict=True)
    texts = [f"{year}-{month:02}-{day:02}{clock.upper()}" for year, month, day, clock in each]
    dates = pd.to_datetime(pd.Series(texts), format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        return None
    in_seconds = from_zero((dates - dates.min()).dt.total_seconds().to_numpy(int))
    in_months = from_zero(12 * years + months)
    by_month = len(set(in_months)) == len(in_months) and 2 * in_months.max() < in_seconds.max()
    return Times((in_months if by_month else in_seconds).tolist())


def _year_first(found: _Found) -> Times | None:
    return _of_dates(found, _years(found), found.numbers("a"), found.numbers("b"))


def _year_last(found: _Found) -> Times | None:
    """Day and month may stand either way round, if only one way reads or both give one spacing."""
    years = _years(found)
    a, b = found.numbers("a"), found.numbers("b")
    readings = [times for pair in ((a, b), (b, a)) if (times := _of_dates(found, years, *pair))]
    if len(readings) == 2 and readings[0] != readings[1]:
        raise _Unsure
    return readings[0] if readings else None


def _named_day(found: _Found) -> Times | None:
    return _of_dates(found, _years(found), _months(found), found.numbers("day"))


def _named_month(found: _Found) -> Times | None:
    return Times(from_zero(12 * _years(found) + _months(found)).tolist())


def _whole_years(found: _Found) -> Times | None:
    return Times(found.numbers("year").tolist())


def _spans_of_years(found: _Found) -> Times | None:
    """Such as 2013/14 and 2000-2004, which count from their first years."""
    years, ends = _years(found), found.numbers("end")
    in_full = (ends > years).all()
    return Times(years.tolist()) if in_full or (ends == (years + 1) % 100).all() else None


def _lettered_parts(found: _Found) -> Times | None:
    """Such as 2014Q3, H1 2015 and 2014m11."""
    letters = set(found.parts["letter"])
    return _in_parts(found, _A_YEAR[letters.pop()]) if len(letters) == 1 else None


def _bare_parts(found: _Found) -> Times | None:
    """Such as 20143, 2014.3 and 2014-11. The highest part says how many a year has."""
    most = found.numbers("part").max()
    digits = max(map(len, found.parts["part"]))
    if most > 12:
        return None if "." in found.parts["sign"] else _in_parts(found, _A_YEAR["w"])
    count = 12
    if most <= 4 and digits == 1:
        count = 2 if most <= 2 else 4
    unit = {2: "halves", 4: "quarters", 12: "months"}[count]
    times = _in_parts(found, count)
    if times and len(set(_years(found))) > 1 and (most < count or count == 2) and most <= 4:
        return times._replace(guess=f"years and {unit}. If they are not, write them like 2014Q3")
    return times


def _in_parts(found: _Found, count: int) -> Times | None:
    years, parts = _years(found), found.numbers("part")
    if not ((parts >= 1) & (parts <= count)).all():
        return None
    if count != _A_YEAR["w"]:
        return Times((years * count + parts).tolist())
    first_weeks = [pd.Timestamp.fromisocalendar(year, 1, 1).toordinal() // 7 for year in years]
    return Times((first_weeks + parts).tolist())


def _month_alone(found: _Found) -> Times | None:
    months = _months(found)
    both_ends = {1, 12} <= set(months) and len(months) < 12
    if both_ends:  # the year then begins after the longest gap
        ordered = np.sort(months)
        first = ordered[np.diff(ordered, prepend=0).argmax()]
        months = np.where(months < first, months + 12, months)
    elif len(months) == 12 and (np.diff(months) % 12 == 1).all():
        months = months[0] + np.arange(12)
    begins = MONTHS[months.min() - 1].title()
    guess = f"months from {begins} on. If they are not, give each its year"
    return Times(months.tolist(), guess=guess if months.max() > 12 else None)


def _of_numbers(numbers: np.ndarray, before: str, texts: list[str]) -> Times:
    word = re.split(r"[\W_]+", before.lower().strip(" _-."))[-1]
    if (numbers % 1 != 0).any():
        dated = bool(((numbers >= 1800) & (numbers < 2200)).all())
        for scale in 12, 100, 365:
            if np.allclose(numbers * scale, (numbers * scale).round(), rtol=0, atol=0.01):
                return Times((numbers * scale).round().astype(int).tolist(), dated)
        smallest = np.diff(np.unique(numbers)).min(initial=np.ptp(numbers) or 1.0)
        guess = "uneven, and rounded to a tenth of their shortest gap. Whole numbers are exact"
        steps = from_zero(((numbers - numbers.min()) * 10 / smallest).round().astype(int))
        return Times(steps.tolist(), dated, guess if steps.max() >= len(steps) else None)
    numbers = numbers.astype(int)
    if word not in _UNIT_WORDS - {"t", "period"} and (found := _short_years(numbers, word, texts)):
        return found
    short_years = ((numbers >= 60) & (numbers < 100)).all()
    return Times(numbers.tolist(), bool(short_years or word in _UNIT_WORDS | _YEAR_WORDS - {"y"}))


def _short_years(numbers: np.ndarray, word: str, texts: list[str]) -> Times | None:
    """Years of two digits that pass the end of a century, as 97, 99 and 1 do."""
    early, late = numbers[numbers < 50], numbers[numbers >= 50]
    if not (len(early) and len(late) and early.min() >= 0 and late.max() < 100):
        return None
    if late.min() - early.max() < 50:
        return None
    passed = np.where(numbers < 50, numbers + 100, numbers)
    if word in _YEAR_WORDS or any(re.fullmatch(r"0\d", text) for text in texts):
        return Times(passed.tolist())
    remedy = "If that is wrong, write four-digit years, or name the unit, as in day90"
    if np.diff(np.sort(passed)).max(initial=0) <= 10:
        return Times(passed.tolist(), False, f"years that pass 2000. {remedy}")
    return Times(numbers.tolist(), False, f"plain numbers, not years that pass 2000. {remedy}")


_READERS: list[tuple[str, Callable[[_Found], Times | None]]] = [
    (r"{year}{mark}(?P<a>\d\d?){mark}(?P<b>\d\d?){clock}", _year_first),
    (r"{year}(?P<a>\d\d)(?P<b>\d\d)", _year_first),
    (r"{alone}(?P<a>\d\d?){mark}(?P<b>\d\d?){mark}{any_year}{clock}", _year_last),
    (r"{alone}(?P<year>\d\d){mark}(?P<a>\d\d){mark}(?P<b>\d\d)", _year_first),
    (r"(?P<day>\d\d?){gap}{month}{gap}{any_year}", _named_day),
    (r"{month}{gap}(?P<day>\d\d?)[, ]+{year}", _named_day),
    (r"{month}{gap}{any_year}", _named_month),
    (r"{year}{gap}{month}", _named_month),
    (r"{year}", _whole_years),
    (r"{year}{gap}(?P<letter>[hsqtmw])(?P<part>\d\d?)", _lettered_parts),
    (r"(?P<year>\d\d){gap}(?P<letter>[hq])(?P<part>\d)", _lettered_parts),
    (r"(?<![a-z])(?P<letter>[hq])(?P<part>\d){gap}{year}", _lettered_parts),
    (r"(?<![a-z])(?P<letter>[stmw])(?P<part>\d\d?)[-/ ]+{year}", _lettered_parts),
    (r"(?<![a-z])(?P<letter>[hq])(?P<part>\d)[-/' ]+{any_year}", _lettered_parts),
    (r"(?P<part>\d)(?P<letter>[hq]){gap}{any_year}", _lettered_parts),
    (r"{any_year}[-_/\u2013](?P<end>(?:\d\d)?\d\d)", _spans_of_years),
    (r"{year}(?P<end>\d\d)", _spans_of_years),
    (r"{year}(?P<sign>[-_/.: ]?)(?P<part>\d\d?)", _bare_parts),
    (r"(?<![a-z])(?P<part>\d\d?)(?P<sign>[-_/.]){year}", _bare_parts),
    (r"{month}", _month_alone),
]
