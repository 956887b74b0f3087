"""Find arithmetic that a formula would take for something else.

Outside `I()`, `s**2` crosses a term with itself, `s - t` removes a term and `s / t` nests one.
Where that does nothing, or nests numbers in numbers, the arithmetic was meant.
"""

from collections.abc import Callable
from typing import Any


def check_operators(text: str, is_category: Callable[[str], bool] | None = None) -> None:
    """Raises a ValueError that names the `I()`. Nesting is judged only given `is_category`, which
    takes a factor's text."""
    from formulaic.parser import DefaultFormulaParser  # slow to import

    def check(node: Any) -> None:
        if not hasattr(node, "operator"):
            return
        for argument in node.args:
            check(argument)
        fault = _fault(node.operator.symbol, node.args, is_category)
        if fault:
            raise ValueError(f"{fault}. For arithmetic, write I({_arithmetic(node)})")

    check(DefaultFormulaParser(include_intercept=False).get_ast(text))


def _fault(symbol: str, arguments: Any, is_category: Callable[[str], bool] | None) -> str | None:
    sides = [_terms(argument) for argument in arguments]
    left, right = sides[0] if len(sides) > 1 else set(), sides[-1]
    if symbol in ("**", "^") and len(left) < 2:
        return f"{symbol} crosses terms, and leaves a single one as it is"
    if symbol in ("*", ":") and left == right and len(left) == 1:
        return "a term crossed with itself stays as it is"
    if symbol == "-" and (absent := right - left - {frozenset("1"), frozenset("0")}):
        return f"- removes terms, but {':'.join(sorted(min(absent)))} is not among those before it"
    factors = {factor for term in left | right for factor in term}
    if symbol == "/" and is_category and not any(map(is_category, factors)):
        return "/ nests terms within categories, and there are none here"
    return None


def _terms(node: Any) -> set[frozenset[str]]:
    return {frozenset(factor.expr for factor in term.factors) for term in node.to_terms()}


def _arithmetic(node: Any, inside: bool = False) -> str:
    """The last operation as Python. In `a + s - t` that is `s-t`."""
    if not hasattr(node, "operator"):
        return str(node.token) if node.token.isidentifier() else _quoted(node)
    symbol, arguments = node.operator.symbol, list(node.args)
    while symbol == "-" and not inside and len(arguments) > 1 and _is_sum(arguments[0]):
        arguments[0] = arguments[0].args[-1]
    parts = [_arithmetic(argument, inside=True) for argument in arguments]
    if symbol in "*:" and len(set(parts)) < len(parts):
        return f"{parts[0]}**2"
    sign = {"^": "**", ":": "*"}.get(symbol, symbol)
    text = sign.join(parts) if len(parts) > 1 else sign + parts[0]
    return f"({text})" if inside else text


def _is_sum(node: Any) -> bool:
    return hasattr(node, "operator") and node.operator.symbol == "+"


def _quoted(token: Any) -> str:
    return f"`{token.token}`" if token.kind.value == "name" else str(token.token)
