"""Finding atoms, and turning columns into cells."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcopula as jc
from jaxcopula._margins.empirical import to_cells
from jaxcopula._margins.spec import KEYS, MarginSpec
from tests.tables import read_columns

RNG = np.random.default_rng(0)
SMOOTH = RNG.lognormal(size=1000)


def treated(x, margin=None):
    frame = pd.DataFrame({"x": x, "other": np.sqrt(np.arange(len(x)))})
    column = read_columns(frame, None, margin and {"x": margin})[0][0]
    return column.kind, column.margin.values[column.margin.is_atom].tolist()


def spiked(value, count):
    return np.r_[SMOOTH[count:], [value] * count]


@pytest.mark.parametrize(
    ("x", "kind", "atoms"),
    [
        (SMOOTH, "continuous", []),
        (spiked(0, 100), "mixed", [0]),
        (spiked(0, 10), "mixed", [0]),
        (spiked(0, 9), "continuous", []),
        (spiked(1.5, 50), "mixed", [1.5]),
        (spiked(1.5, 49), "continuous", []),
        (np.minimum(spiked(0, 100), 4), "mixed", [0, 4]),
        (np.r_[-SMOOTH[:500], spiked(0, 30)], "mixed", [0]),
        (SMOOTH.round(2), "continuous", []),
        (np.r_[SMOOTH[:50], [99] * 3], "continuous", []),
        (SMOOTH > 1, "binary", [0, 1]),
        (RNG.integers(1, 6, 300), "ordinal", [1, 2, 3, 4, 5]),
        (RNG.choice([0.5, 1.5, 4.0], 300), "ordinal", [0.5, 1.5, 4]),
        (np.arange(900) % 40, "count", list(range(40))),
        (pd.Categorical(["b", "a", "c"] * 4, ["c", "b", "a"], ordered=True), "ordinal", [0, 1, 2]),
    ],
)
def test_detection(x, kind, atoms):
    assert treated(x) == (kind, atoms)


def test_overrides():
    assert treated(spiked(0, 100), "continuous") == ("continuous", [])
    assert treated(spiked(1.5, 2), {"atoms": [1.5]}) == ("mixed", [1.5])
    assert len(treated(SMOOTH, "discrete")[1]) == 1000
    with pytest.raises(ValueError, match="'x' never takes the value 7"):
        treated(SMOOTH, {"atoms": [7]})
    with pytest.raises(ValueError, match="Did you mean 'discrete'"):
        treated(SMOOTH, "discreet")


def test_bounds_of_atoms_ties_gaps_and_unseen_values():
    frame = pd.DataFrame({"x": [0, 0, 1, 2, 2, 3, 9, 9, np.nan], "other": range(9)})
    margin = read_columns(frame, None, {"x": {"atoms": [0, 9]}})[0][0].margin
    cells = to_cells([margin], np.array([[0, 1, 2, 9, np.nan, 2.5, -1, 10]]).T)
    lower, upper = np.exp(cells.lower.log[:, 0]), np.exp(cells.upper.log[:, 0])
    assert_allclose(lower, [0, 3 / 9, 4.5 / 9, 6 / 8, 0, 5.5 / 9, 0.5 / 9, 8.5 / 9])
    assert_allclose(upper, [2 / 8, 3 / 9, 4.5 / 9, 1, 1, 5.5 / 9, 0.5 / 9, 8.5 / 9])


@pytest.mark.parametrize("seed", range(10))
def test_row_order_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    x = np.clip(rng.normal(size=(200, 3)), -1, 2).round(seed % 4)
    x[rng.random(x.shape) < 0.1] = np.nan
    order, found = rng.permutation(len(x)), []
    for table in x, x[order]:
        columns, values = read_columns(table, None, None)
        found.append(to_cells([column.margin for column in columns], values))
    assert_array_equal(found[0].kind[order], found[1].kind)
    assert_array_equal(found[0].upper.log[order], found[1].upper.log)


def test_the_row_of_every_maximum_is_finite():
    x = np.sort(RNG.normal(size=(50, 3)), axis=0)
    columns, values = read_columns(x, None, None)
    cells = to_cells([column.margin for column in columns], values[-1:])
    assert_allclose(jc.Gumbel(2.0).log_likelihood(cells), jc.Gumbel(2.0).log_prob([50 / 51] * 3))


def test_each_field_of_a_spec_is_a_key_or_is_internal():
    internal = [
        "shapes",
        "lacks_family",
        "asked",
        "column",
        "period",
        "suffix",
        "format",
        "open_below",
        "open_above",
    ]
    assert {field.name for field in dataclasses.fields(MarginSpec)} == {*internal, *KEYS}
