"""What to say when a question reaches past the end of an empirical margin."""

from jaxcopula._data.columns import Column


def is_past(column: Column, side: int, x: float) -> bool:
    """Whether `x` lies beyond the column's highest value, or with `side` -1 its lowest."""
    return has_end(column, side) and side * (x - last_value(column, side)) > 0


def has_end(column: Column, side: int) -> bool:
    """Whether its margin stops only because the sample does. An atom at the bottom is a real end,
    as are the ends of a scale of levels."""
    if column.spec.is_parametric or column.categories or column.kind in ("binary", "ordinal"):
        return False
    return not (column.spec.tail if side > 0 else column.margin.is_atom[0])


def last_value(column: Column, side: int) -> float:
    return float(column.margin.values[-1 if side > 0 else 0])


def doubt(column: Column, side: int) -> str:
    remedy = f"margins={{{column.name!r}: {{'tail': 'pareto'}}}}"
    if side < 0:
        remedy = "a parametric margin, or turn the column's sign and give it {'tail': 'pareto'}"
    elif column.margin.is_atom.all():
        remedy = "a parametric margin, since {'tail': 'pareto'} is for a continuous column"
    return (
        f"The question reaches past the end of column {column.name!r}, whose empirical margin "
        f"stops at {last_value(column, side):.10g}. The answer takes all beyond that as "
        f"impossible. To go further, fit with {remedy}."
    )
