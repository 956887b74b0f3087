"""What the measures fix from the sample, so that every table is measured alike."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Real

from jaxcopula._analysis import statistics
from jaxcopula._analysis.classes import Classes
from jaxcopula._analysis.coding import Coded
from jaxcopula._analysis.options import RELATIVE, MeasureOptions
from jaxcopula._analysis.panel.calendar import Calendar
from jaxcopula._analysis.panel.changes import FIFTHS

_TAIL = 0.1
_POVERTY = 0.6  # of the median positive value

Values = Float[np.ndarray, "column place"]


class Yardstick:
    """Classes, poverty lines and ranks. For several groups, the `sample` is all of theirs."""

    def __init__(self, calendar: Calendar, sample: Coded, options: MeasureOptions) -> None:
        self.calendar = calendar
        self.options = options
        book = sample.book
        counts = sample.counts()
        numbers = book.values[calendar.order]
        self.has_zeros = bool((numbers == 0).any())
        self.has_positives = bool((numbers > 0).any())
        self.has_negatives = bool((numbers < 0).any())
        self.classes = Classes(book, counts, options, calendar)
        self.lines = _lines(book.values, counts, options, calendar)
        self.tails = [book.quantile(counts, share)[:, None] for share in (_TAIL, 1 - _TAIL)]
        positive = counts * (book.values > 0)
        self._fifths = np.array([book.quantile(positive, k / FIFTHS) for k in range(1, FIFTHS)]).T
        self._values = book.values
        self._shares = counts / counts.sum(1, keepdims=True)

    def fifths(self, values: Values) -> Int[np.ndarray, "column place"]:
        """Each value's fifth of its period's positive values, from 0; `FIFTHS` if it has none."""
        places = np.array([*map(np.searchsorted, self._fifths, values)])
        return np.where(values > 0, places, FIFTHS).astype(np.int8)

    def ranks(self, values: Values) -> Values:
        """The sample's share below each value, plus half of its share there. A gap has 0."""
        found = np.zeros(values.shape)
        for j, (known, shares) in enumerate(zip(self._values, self._shares, strict=True)):
            place = np.searchsorted(known, values[j])
            below = shares.cumsum() - shares
            found[j] = below[place] + shares[place] * (known[place] == values[j]) / 2
        return np.where(np.isnan(values), 0.0, found)

    def class_limits(self) -> pd.DataFrame:
        """Each class's upper limit, which belongs to it, in each period."""
        columns = [f"class {k + 1}" for k in range(self.classes.most)]
        index = pd.Index(self.calendar.names, name="period")
        return pd.DataFrame(self.classes.limits(), index, columns).iloc[self.calendar.order]

    def described(self) -> dict[str, object]:
        """For the `attrs` of a panel's measures."""
        calendar = self.calendar
        if not calendar.is_panel:
            return {}
        line: object = float(self.lines[0])
        if isinstance(self.options.line, Mapping | str):
            line = dict(zip(calendar.periods, self.lines[calendar.order].tolist(), strict=True))
        classes = self.class_limits().to_dict("index")
        return {"classes": classes, "line": line, "cutoff": float(self.options.cutoff)}


def _lines(
    values: Values, counts: Real[np.ndarray, "..."], options: MeasureOptions, calendar: Calendar
) -> Float[np.ndarray, " column"]:
    if isinstance(options.line, Mapping):
        return np.array(calendar.by_column("line", options.line), float)
    if options.line == RELATIVE:
        return np.array([*map(_usual_line, values, counts)])
    return np.full(len(values), options.line or _usual_line(values, counts), float)


def _usual_line(values: np.ndarray, counts: np.ndarray) -> float:
    positive = values > 0
    if not positive.any():
        return np.nan
    order = np.argsort(values[positive])
    median = statistics.medians(values[positive][None, order], counts[positive][None, order])
    return _POVERTY * float(median[0])
