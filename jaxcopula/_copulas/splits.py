"""What a family is asked, and gives, of one column's distribution given the rest of each row."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int


class Query(NamedTuple):
    column: Int[Array, ""]  # whose cells are missing
    scores: Float[Array, "row node"]  # the normal scores at which to split it
    uniforms: Float[Array, "line point"]  # a line for each discrete cell of a row, and one more
    unknown: int  # no row has more cells that are not points
    discrete: int  # or more discrete ones


class Splits(NamedTuple):
    log_rows: Float[Array, " row"]  # the likelihood of the rest of each row
    below: Float[Array, "row node"]  # the column's chance of lying under each score, given that
