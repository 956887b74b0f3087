"""Formulas for covariates, with formulaic's grammar and design matrices."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcopula._errors import InputError
from jaxcopula._margins import coding
from jaxcopula._margins.factors import Factor
from jaxcopula._margins.operators import check_operators

Context = Mapping[str, np.ndarray]
"""The columns that margins refer to, as numbers; a category's are its places among its levels."""
Levels = Mapping[str, Sequence[Any]]

_MOST_CHARACTERS, _MOST_COEFFICIENTS = 2000, 300


class Formula:
    """The right side of a formula, in which a column `x` is `x<suffix>`.

    Unless `period` is `None`, that name stands for it. `format` 1 is for runs stored in it.
    """

    def __init__(
        self, text: str, owner: Any, period: float | None, suffix: str = "", format: int = 2
    ) -> None:
        self.text, self.owner, self.period, self.suffix = text, owner, period, suffix
        self.format = format
        with self._faults_explained():
            parsed = [[]] if text == "1" else _parse(text)
            named = list(dict.fromkeys(factor for term in parsed for factor in term))
            self.factors = [Factor(*factor) for factor in named]
            if text != "1" and format > 1:
                check_operators(text)
        self.terms = tuple(tuple(map(named.index, term)) for term in parsed)
        self.intercept = () in self.terms

    @contextlib.contextmanager
    def _faults_explained(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, SyntaxError, RecursionError, OverflowError) as error:
            raise InputError(
                f"Cannot use the formula {self.text[:200]!r} of column {self.owner!r}: "
                f"{str(error).splitlines()[0].rstrip('.')}."
            ) from error

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        read = [name for factor in self.factors for name in factor.names]
        return [name + self.suffix for name in read if not self._is_period(name)]

    @property
    def categories(self) -> list[str]:
        """Those that it declares as categories."""
        return [factor.names[0] + self.suffix for factor in self.factors if factor.is_declared]

    def _is_period(self, name: str) -> bool:
        return name == "period" and self.period is not None

    def check_nesting(self, levels: Levels) -> None:
        """Whether `/` is a mistake depends on which columns hold categories."""
        if "/" in self.text and self.format > 1:
            coded = {f.text for f in self.factors if self._levels(f, levels) is not None}
            with self._faults_explained():
                check_operators(self.text, lambda text: text.replace("`", "") in coded)

    def matrix(self, context: Context, levels: Levels, rows: int) -> tuple[list[str], np.ndarray]:
        """The coefficients' names, and the design (row, coefficient)."""
        own = [self._levels(factor, levels) for factor in self.factors]
        values = [
            factor.value(lambda n: self.period if self._is_period(n) else context[n + self.suffix])
            for factor in self.factors
        ]
        products = self._products(tuple(None if each is None else len(each) for each in own))
        names, design = [], np.ones((len(products), rows))
        for column, product in zip(design, products, strict=True):
            labels = []
            for k, level in product:
                x, factor, listed = values[k], self.factors[k], own[k] or []
                with np.errstate(all="ignore"):
                    column *= x if level is None else (x == level) + 0 * x  # which keeps NaN
                labels.append(
                    factor.text if level is None else f"{factor.names[0]}[{listed[level]}]"
                )
            name = ":".join(labels)
            names.append("`intercept`" if name == "intercept" else name or "intercept")
        if self.format == 1 and "`intercept`" in names and self.intercept:
            # Such a column took the constant's place.
            design[0] = design[place := names.index("`intercept`")]
            return names[:place] + names[place + 1 :], np.delete(design, place, 0).T
        return names, design.T

    def _levels(self, factor: Factor, levels: Levels) -> Sequence[Any] | None:
        read = [name for name in factor.names if not self._is_period(name)]
        if not (coded := [name for name in read if name + self.suffix in levels]):
            return None
        if not factor.is_name:
            raise InputError(
                f"The formula of column {self.owner!r} does arithmetic on {coded[0]!r}, which "
                "holds categories. Name that column alone."
            )
        return levels[coded[0] + self.suffix]

    def _products(self, counts: coding.Counts) -> list[coding.Product]:
        # Each term gives at least this many columns, which is known before any is made.
        least = [math.prod((counts[k] or 2) - 1 for k in term) for term in self.terms]
        code = coding.products if self.format > 1 else coding.products_of_format_1
        if sum(least) <= _MOST_COEFFICIENTS:
            found = code(self.terms, counts)
            if len(found) <= _MOST_COEFFICIENTS:
                return found
        largest = self.terms[least.index(max(least))] or self.terms[-1]
        raise InputError(
            f"The formula of column {self.owner!r} has over {_MOST_COEFFICIENTS} coefficients, "
            f"most of them from {':'.join(self.factors[k].text for k in largest)}. Is a column of "
            "text or ids taken as categories?"
        )


def _parse(text: str) -> list[list[tuple[str, bool]]]:
    """Each term's factors: their text, and whether that is a column's name."""
    import formulaic  # slow to import

    bare = re.sub("`.*?`", "", text)
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"it is over {_MOST_CHARACTERS} characters long")
    # These are what make the number of terms grow exponentially.
    if bare.count("*") - 2 * bare.count("**") > 10 or re.search(
        r"\)\s*(\*\*|\^)\s*([4-9]|\d\d)", bare
    ):
        raise ValueError(
            "it crosses too many terms; write out the interactions with ':', and a power in I()"
        )
    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, AttributeError, TypeError, IndexError) as error:
        cause = re.sub(r" \(tip:.*", "", str(error).splitlines()[0]).rstrip(".")
        term = next((part for part in text.split("+") if re.search(r"[*/^<>=]", part)), "2*x")
        raise ValueError(
            f"{cause}. Arithmetic and comparisons go inside I(), as in "
            f"I({term.strip().replace('^', '**')[:80]})"
        ) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("give only the right side, with no ~ or |")
    factors = [[(f.expr, f.eval_method.value == "lookup") for f in t.factors] for t in parsed]
    return [[factor for factor in term if factor != ("1", False)] for term in factors]
