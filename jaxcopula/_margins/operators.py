"""Find arithmetic that a formula would take for something else.

Outside `I()`, `s**2` crosses a term with itself, `s - t` removes a term and `s / t` nests one.
Where that does nothing, or nests numbers in numbers, the arithmetic was meant.
"""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

Node: TypeAlias = ASTNode | Token


def check_operators(text: str, is_category: Callable[[str], bool] | None = None) -> None:
    """Raises a ValueError that names the `I()`. Nesting is judged only given `is_category`, which
    takes a factor's text."""

    def check(node: Node | None) -> None:
        if not isinstance(node, ASTNode):
            return
        for argument in node.args:
            check(argument)
        fault = _fault(node.operator.symbol, node.args, is_category)
        if fault:
            raise ValueError(f"{fault}. For arithmetic, write I({_arithmetic(node)})")

    check(DefaultFormulaParser(include_intercept=False).get_ast(text))


def _fault(
    symbol: str, arguments: Iterable[Node], is_category: Callable[[str], bool] | None
) -> str | None:
    sides = [_terms(argument) for argument in arguments]
    left = sides[0] if len(sides) > 1 else set()
    right = sides[-1]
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


def _terms(node: Node) -> set[frozenset[str]]:
    return {frozenset(factor.expr for factor in term.factors) for term in node.to_terms()}


def _arithmetic(node: Node, inside: bool = False) -> str:
    """The last operation as Python. In `a + s - t` that is `s-t`."""
    if not isinstance(node, ASTNode):
        needs_quotes = node.kind is Token.Kind.NAME and not node.token.isidentifier()
        return f"`{node.token}`" if needs_quotes else node.token
    symbol = node.operator.symbol
    arguments = list(node.args)
    if symbol == "-" and not inside and len(arguments) > 1:
        while isinstance(arguments[0], ASTNode) and arguments[0].operator.symbol == "+":
            *_, arguments[0] = arguments[0].args
    parts = [_arithmetic(argument, inside=True) for argument in arguments]
    if symbol in "*:" and len(set(parts)) < len(parts):
        return f"{parts[0]}**2"
    sign = {"^": "**", ":": "*"}.get(symbol, symbol)
    text = sign.join(parts) if len(parts) > 1 else sign + parts[0]
    return f"({text})" if inside else text
