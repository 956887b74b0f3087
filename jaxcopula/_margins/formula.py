"""Formulas for covariates, with formulaic's grammar and design matrices."""

import contextlib
import math
import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcopula._errors import InputError
from jaxcopula._margins import coding
from jaxcopula._margins.factors import Factor

Context = Mapping[str, np.ndarray]
"""The columns that margins refer to, as numbers; a category's are its places among its levels."""
Levels = Mapping[str, Sequence[Hashable]]
"""The levels of each covariate that holds categories."""

_MOST_CHARACTERS = 2000
_MOST_COEFFICIENTS = 300


class Design(NamedTuple):
    names: list[str]  # of the coefficients
    matrix: Float[np.ndarray, "row coefficient"]


class Formula:
    """The right side of a formula, in which a column `x` is `x<suffix>`.

    The name "period" stands for the number `period`, unless that is `None`. `owner` is the column
    whose margin has the formula. `format` 1 keeps the meaning that it had in runs of that format.
    """

    def __init__(
        self, text: str, owner: Hashable, period: float | None, suffix: str = "", format: int = 2
    ) -> None:
        self.text = text
        self.owner = owner
        self.period = period
        self.suffix = suffix
        self.format = format
        with self._faults_explained():
            parsed = [[]] if text == "1" else _parse(text)
            named = list(dict.fromkeys(factor for term in parsed for factor in term))
            self.factors = [Factor(*factor) for factor in named]
            if text != "1" and format > 1:
                self._check_operators()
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
        """The columns that it declares as categories, with `C()`."""
        return [factor.names[0] + self.suffix for factor in self.factors if factor.is_declared]

    def _is_period(self, name: str) -> bool:
        return name == "period" and self.period is not None

    def check_nesting(self, levels: Levels) -> None:
        """Refuse a `/` that was meant as division, which shows once the categories are known."""
        if "/" in self.text and self.format > 1:
            coded = {f.text for f in self.factors if self._levels(f, levels) is not None}
            with self._faults_explained():
                self._check_operators(lambda text: text.replace("`", "") in coded)

    def _check_operators(self, is_category: Callable[[str], bool] | None = None) -> None:
        from jaxcopula._margins.operators import check_operators  # slow to import

        check_operators(self.text, is_category)

    def matrix(self, context: Context, levels: Levels, rows: int) -> Design:
        """The coefficients' names and the design matrix. A missing covariate gives NaN."""

        def read(name: str) -> np.ndarray | float:
            if name == "period" and self.period is not None:
                return self.period
            return context[name + self.suffix]

        own = [self._levels(factor, levels) for factor in self.factors]
        values = [factor.value(read) for factor in self.factors]
        products = self._products(tuple(None if each is None else len(each) for each in own))
        names = []
        design = np.ones((len(products), rows))
        for column, product in zip(design, products, strict=True):
            labels = []
            for k, level in product:
                factor, x = self.factors[k], values[k]
                label = factor.text
                if level is not None:
                    label = f"{factor.names[0]}[{(own[k] or ())[level]}]"
                    x = np.where(np.isnan(x), np.nan, x == level)
                with np.errstate(all="ignore"):
                    column *= x
                labels.append(label)
            name = ":".join(labels)
            names.append("`intercept`" if name == "intercept" else name or "intercept")
        if self.format == 1 and "`intercept`" in names and self.intercept:
            # Such a column took the constant's place.
            place = names.index("`intercept`")
            design[0] = design[place]
            return Design(names[:place] + names[place + 1 :], np.delete(design, place, 0).T)
        return Design(names, design.T)

    def _levels(self, factor: Factor, levels: Levels) -> Sequence[Hashable] | None:
        read = [name for name in factor.names if not self._is_period(name)]
        coded = [name for name in read if name + self.suffix in levels]
        if not coded:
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


def _outside_calls(text: str) -> str:
    """Without the arguments of functions, in which an operator does arithmetic."""
    kept = ""
    depth = 0
    for place, character in enumerate(text):
        if character == "(" and (depth or text[place - 1 : place].isalpha()):
            depth += 1
        if not depth:
            kept += character
        elif character == ")":
            depth -= 1
    return kept


def _parse(text: str) -> list[list[tuple[str, bool]]]:
    """Each term's factors: their text, and whether that is a column's name."""
    import formulaic  # slow to import

    bare = _outside_calls(re.sub("`.*?`", "", text))
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"it is over {_MOST_CHARACTERS} characters long")
    # These are what make the number of terms grow exponentially.
    crossings = bare.count("*") - 2 * bare.count("**")
    if crossings > 10 or re.search(r"\)\s*(\*\*|\^)\s*([4-9]|\d\d)", bare):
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
