"""Which columns a formula's terms give to its design matrix."""

import functools
import itertools
import re

import pandas as pd

Terms = tuple[tuple[int, ...], ...]
"""Each term's factors, by number. The intercept has none."""
Counts = tuple[int | None, ...]
"""Each factor's number of levels, or `None` if it is a number."""
Product = tuple[tuple[int, int | None], ...]
"""A column of the design: the factors to multiply, each with the level that it indicates."""


@functools.lru_cache(maxsize=256)
def products(terms: Terms, counts: Counts) -> list[Product]:
    """The columns of formulaic's design matrix, read from the names that it gives them."""
    if not any(terms):
        return [()] * len(terms)
    import formulaic  # slow to import

    row = {
        f"f{k}": [1.0] if count is None else pd.Categorical([0], range(count))
        for k, count in enumerate(counts)
    }
    text = " + ".join(["0", *(":".join(f"f{k}" for k in term) or "1" for term in terms)])
    names = formulaic.model_matrix(text, pd.DataFrame(row), context={}).columns
    found = (re.findall(r"f(\d+)(?:\[(?:T\.)?(\d+)\])?", name) for name in names)
    return [tuple((int(k), int(level) if level else None) for k, level in each) for each in found]


def products_of_format_1(terms: Terms, counts: Counts) -> list[Product]:
    """For runs that were stored with them. Every category is coded against its first level, even in
    an interaction, unless its own term stands in for a missing intercept."""
    found: list[Product] = []
    spanned = () in terms
    for term in terms:
        first = 0 if not spanned and len(term) == 1 else 1
        levels = [[None] if (n := counts[k]) is None else range(first, n) for k in term]
        spanned |= first == 0 and len(levels[0]) > 1
        found += [tuple(zip(term, each, strict=True)) for each in itertools.product(*levels)]
    return found
