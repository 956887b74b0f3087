"""A formula's factors. Formulaic would run each as Python, so they are worked out here from their
syntax trees, and a formula cannot run code."""

import ast
import re
from collections.abc import Callable

import numpy as np

_FUNCTIONS: dict[str, np.ufunc] = {
    "I": np.positive,
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
}
_OF_ANGLES = ("sin", "cos")  # within which `pi` is the number, and elsewhere a column
_OPERATORS: dict[type, np.ufunc] = {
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
    ast.NotEq: np.not_equal,
}


class Factor:
    """A column, `C(column)`, or arithmetic on columns. What is not allowed raises a ValueError."""

    def __init__(self, text: str, is_name: bool) -> None:
        self.text = text.replace("`", "")
        self._quoted: dict[str, str] = {}
        stem = "_q"
        while stem in text:
            stem += "q"

        def stand_in(quoted: re.Match[str]) -> str:
            name = f"{stem}{len(self._quoted)}"
            self._quoted[name] = quoted[1]
            return name

        source = re.sub("`(.*?)`", stand_in, f"`{text}`" if is_name else text)
        self._tree = ast.parse(source, mode="eval").body
        self.is_declared = False  # as categories
        match self._tree:
            case ast.Call(ast.Name("C"), [ast.Name() as inner], []):
                self._tree = inner
                self.is_declared = True
        self.is_name = isinstance(self._tree, ast.Name)
        self.names: list[str] = []
        self.value(self._note)

    def _note(self, name: str) -> np.ndarray:
        self.names.append(name)
        return np.ones(1)

    def value(self, column: Callable[[str], np.ndarray | float]) -> np.ndarray | float:
        def walk(node: ast.expr, is_angle: bool) -> np.ndarray | float:
            match node:
                case ast.Name("pi") if is_angle:
                    return np.pi
                case ast.Name(name):
                    return column(self._quoted.get(name, name))
                case ast.Constant(int() | float() as number):
                    return float(number)
                case ast.Attribute(ast.Name("np"), "pi"):
                    return np.pi
                case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](walk(operand, is_angle))
                case ast.BinOp(a, op, b) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](walk(a, is_angle), walk(b, is_angle))
                case ast.BinOp(_, ast.BitXor(), _):
                    power = self.text.replace(" ^ ", "**").replace("^", "**")
                    raise ValueError(f"a power is written with **, as in {power}")
                case ast.Compare(a, [op], [b]) if type(op) in _OPERATORS:
                    left, right = walk(a, is_angle), walk(b, is_angle)
                    holds = _OPERATORS[type(op)](left, right)
                    return np.where(np.isnan(left + right), np.nan, holds)
                case ast.Call(
                    ast.Name(name) | ast.Attribute(ast.Name("np"), name), [argument], []
                ) if name in _FUNCTIONS:
                    return _FUNCTIONS[name](walk(argument, is_angle or name in _OF_ANGLES))
            raise ValueError(
                f"{self.text} is not allowed. A term may hold columns, numbers, arithmetic, "
                f"comparisons, C(column) and {', '.join(_FUNCTIONS)}"
            )

        with np.errstate(all="ignore"):
            return walk(self._tree, is_angle=False)
