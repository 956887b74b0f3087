"""Formulas for covariates. Formulaic parses them, but never evaluates one: a term is arithmetic on
columns, which is worked out here from its syntax tree, so a formula cannot run code."""

import ast
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcopula._errors import InputError

Context = Mapping[str, np.ndarray]
"""The columns that margins refer to, as numbers; a category's are its places among its levels."""

_MOST_CHARACTERS, _MOST_COEFFICIENTS = 2000, 300
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
}


class _Factor:
    def __init__(self, text: str, is_name: bool) -> None:
        self.text, quoted = (
            text.replace("`", ""),
            [text] if is_name else re.findall("`(.*?)`", text),
        )
        places = itertools.count()
        source = "_q0" if is_name else re.sub("`.*?`", lambda _: f"_q{next(places)}", text)
        self.quoted = {f"_q{place}": name for place, name in enumerate(quoted)}
        self.tree = ast.parse(source, mode="eval").body
        self.categorical = False
        match self.tree:
            case ast.Call(ast.Name("C"), [ast.Name() as inner], []):
                self.tree, self.categorical = inner, True
        self.names: list[str] = []
        with np.errstate(all="ignore"):
            self.value(lambda name: self.names.append(name) or np.ones(1))  # type: ignore[func-returns-value]
        self.is_name = isinstance(self.tree, ast.Name)

    def value(self, column: Callable[[str], Any]) -> Any:
        def walk(node: ast.expr) -> Any:
            match node:
                case ast.Name(name):
                    return column(self.quoted.get(name, name))
                case ast.Constant(int() | float() as number):
                    return float(number)
                case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](walk(operand))
                case ast.BinOp(a, op, b) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](walk(a), walk(b))
                case ast.Compare(a, [op], [b]) if type(op) in _OPERATORS:
                    left, right = walk(a), walk(b)
                    return np.where(
                        np.isnan(left + right), np.nan, _OPERATORS[type(op)](left, right)
                    )
                case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                    return _FUNCTIONS[name](walk(argument))
            raise ValueError(
                f"{self.text} is not allowed. A term may hold columns, numbers, arithmetic, "
                f"comparisons, C(column) and {', '.join(_FUNCTIONS)}"
            )

        return walk(self.tree)


class Formula:
    """The right side of a formula. In it, `period` is the column's own period, as a number."""

    def __init__(self, text: str, owner: Any, period: float, suffix: str = "") -> None:
        self.owner, self.period, self.suffix = owner, period, suffix
        try:
            terms = [[("1", "literal")]] if text == "1" else _parse(text)
            self.intercept = [("1", "literal")] in terms
            self.terms = [
                [_Factor(expression, kind == "lookup") for expression, kind in term]
                for term in terms
                if term != [("1", "literal")]
            ]
        except (ValueError, SyntaxError, RecursionError, OverflowError) as error:
            raise InputError(
                f"Cannot use the formula {text[:200]!r} of column {owner!r}: "
                f"{str(error).splitlines()[0].rstrip('.')}."
            ) from error

    @property
    def names(self) -> list[str]:
        """The columns that it reads."""
        factors = itertools.chain.from_iterable(self.terms)
        return [
            name + self.suffix for factor in factors for name in factor.names if name != "period"
        ]

    @property
    def categories(self) -> list[str]:
        return [f.names[0] + self.suffix for term in self.terms for f in term if f.categorical]

    def matrix(
        self, context: Context, levels: Mapping[str, Sequence[Any]], rows: int
    ) -> tuple[list[str], np.ndarray]:
        """The coefficients' names, and the design (row, coefficient). A category is coded against
        its first level, unless its own term stands in for a missing intercept."""
        found, spanned = {"intercept": np.ones(rows)} if self.intercept else {}, self.intercept
        for term in self.terms:
            whole = not spanned and len(term) == 1
            coded = [self._columns(factor, context, levels, whole) for factor in term]
            spanned |= whole and len(coded[0]) > 1
            if len(found) + np.prod([float(len(each)) for each in coded]) > _MOST_COEFFICIENTS:
                raise InputError(
                    f"The formula of column {self.owner!r} has over {_MOST_COEFFICIENTS} "
                    f"coefficients by the term {term[0].text}. Is a column of text or ids taken as "
                    "categories?"
                )
            for parts in itertools.product(*(each.items() for each in coded)):
                product = np.prod([np.broadcast_to(x, rows) for _, x in parts], axis=0)
                found[":".join(name for name, _ in parts)] = product
        return list(found), np.array([*found.values()]).reshape(len(found), rows).T

    def _columns(
        self, factor: _Factor, context: Context, levels: Mapping[str, Sequence[Any]], whole: bool
    ) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            x = factor.value(
                lambda name: self.period if name == "period" else context[name + self.suffix]
            )
        if not (coded := [name for name in factor.names if name + self.suffix in levels]):
            return {factor.text: x}
        if not factor.is_name:
            raise InputError(
                f"The formula of column {self.owner!r} does arithmetic on {coded[0]!r}, which "
                "holds categories. Name that column alone."
            )
        listed = list(enumerate(levels[coded[0] + self.suffix]))[0 if whole else 1 :]
        return {f"{coded[0]}[{level}]": (x == place) + 0 * x for place, level in listed}


def _parse(text: str) -> list[list[tuple[str, str]]]:
    import formulaic  # slow to import

    bare = re.sub("`.*?`", "", text)
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"it is over {_MOST_CHARACTERS} characters long")
    # These are what make the number of terms grow exponentially.
    if bare.count("*") - 2 * bare.count("**") > 10 or re.search(
        r"\)\s*(\*\*|\^)\s*([4-9]|\d\d)", bare
    ):
        raise ValueError("it crosses too many terms; write out the interactions with ':'")
    try:
        parsed = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, AttributeError, TypeError, IndexError) as error:
        raise ValueError(str(error)) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError("give only the right side, with no ~ or |")
    return [[(f.expr, f.eval_method.value) for f in term.factors] for term in parsed]
