"""Time in the spellings that people use, in a long table's column and in a wide table's names."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxcopula as jc
from jaxcopula._copulas.spec import CopulaSpec
from jaxcopula._data.doubts import table_doubts
from jaxcopula._data.intake import read_dataset
from jaxcopula._data.periods import Timeline, chosen_columns
from tests.faults.tables import LONG, lengthened, panel

WIDE = panel([0, 1, 3], "x")
AR1 = CopulaSpec.parse("gaussian(ar1)")

# Each is at the times 0, 1 and 3.
SPELLINGS = [
    [1999, 2000, 2002],
    ["99", "00", "02"],
    ["FY2013", "FY2014", "FY2016"],
    ["2013/14", "2014/15", "2016/17"],
    ["1998-99", "1999-00", "2001-02"],
    ["2013-2014", "2014-2015", "2016-2017"],
    ["98/99", "99/00", "01/02"],
    ["2000-2004", "2005-2009", "2015-2019"],
    [201314, 201415, 201617],
    ["2014Q4", "2015Q1", "2015Q3"],
    ["2014 q4", "2015 q1", "2015 q3"],
    ["Q4 2014", "Q1 2015", "Q3 2015"],
    ["Q4-14", "Q1-15", "Q3-15"],
    ["4Q14", "1Q15", "3Q15"],
    ["99Q4", "00Q1", "00Q3"],
    ["2014H2", "2015H1", "2016H1"],
    [20144, 20151, 20153],
    [2014.4, 2015.1, 2015.3],
    [2014.75, 2015.0, 2015.5],
    [2014.09, 2014.1, 2014.12],
    [201412, 201501, 201503],
    ["2014-12", "2015-01", "2015-03"],
    ["2014m12", "2015m1", "2015m3"],
    ["12/2014", "1/2015", "3/2015"],
    ["Dec 2014", "Jan 2015", "Mar 2015"],
    ["Dec-99", "Jan-00", "Mar-00"],
    ["2014 December", "2015 January", "2015 March"],
    ["February", "March", "May"],
    ["2015-W53", "2016-W01", "2016-W03"],
    [20141231, 20150101, 20150103],
    ["2014-12-31", "2015-01-31", "2015-03-31"],
    ["2015-01-31", "2015-03-02", "2015-05-01"],
    ["12/31/14", "3/31/15", "9/30/15"],
    ["31.12.2014", "31.03.2015", "30.09.2015"],
    ["31dec2014", "31mar2015", "30sep2015"],
    ["Dec 31, 2014", "Mar 31, 2015", "Sep 30, 2015"],
    ["wave 9", "wave 10", "wave 12"],
    [datetime.date(2020, 2, 28), datetime.date(2020, 2, 29), datetime.date(2020, 3, 2)],
    list(pd.to_datetime(["2020-03-28", "2020-03-29", "2020-03-31"]).tz_localize("Europe/Paris")),
    list(pd.to_datetime(["2020-01-01 23:00", "2020-01-02 00:00", "2020-01-02 02:00"])),
    list(pd.period_range("2014Q4", periods=4, freq="Q")[[0, 1, 3]]),
    list(pd.period_range("2014-12-22", periods=4, freq="W")[[0, 1, 3]]),
]


def timeline(frame, periods=None, **reading):
    return Timeline.of(read_dataset(frame, chosen_columns(None, periods), **reading)[0], periods)


@pytest.mark.parametrize("periods", SPELLINGS, ids=lambda periods: str(periods[1]))
def test_a_spelling_gives_its_order_and_gaps(periods):
    long = lengthened(WIDE, periods).sample(frac=1, random_state=0)
    found = timeline(long, long=tuple(LONG.values()))
    assert str(AR1.at_times(found.times)) == "gaussian(ar1,times=0/1/3)"
    for names in periods, [f"pay_{period}" for period in periods]:
        if not (isinstance(periods[0], float | pd.Period) and names is not periods):
            found = timeline(WIDE.set_axis(names, axis=1).iloc[:, [2, 0, 1]])
            assert str(AR1.at_times(found.times)) == "gaussian(ar1,times=3/0/1)"
            assert found.order == [1, 2, 0]


def test_ordered_categories_are_spaced_as_their_labels_or_codes_say():
    for levels, times in ([2010, 2012, 2018], "0/1/4"), (["c", "b", "x", "a"], "0/1/3"):
        periods = pd.Categorical([levels[0], levels[1], levels[-1]], levels, ordered=True)
        found = timeline(lengthened(WIDE, periods), long=tuple(LONG.values()))
        assert str(AR1.at_times(found.times)) == f"gaussian(ar1,times={times})"


@pytest.mark.parametrize(
    ("periods", "doubt"),
    [
        ([97, 99, 1], "years that pass 2000"),
        ([1, 7, 90], "plain numbers"),
        ([20141, 20142, 20151], "years and halves"),
        (["Nov", "Dec", "Jan"], "months from November on"),
    ],
)
def test_a_guess_is_pointed_out(periods, doubt):
    sample = read_dataset(lengthened(WIDE, periods), long=tuple(LONG.values()))[0]
    assert sample.long.periods == periods
    assert doubt in " ".join(table_doubts(sample, Timeline.of(sample, None)))


@pytest.mark.parametrize(
    ("names", "periods", "times", "doubt"),
    [
        (["y10", "y2", "y1"], None, [10, 2, 1], "uneven times"),
        (["y2", "y3", "y1"], None, [2, 3, 1], None),
        (["y2", "y3", "y1"], False, None, None),
        (["y2018", "y2012", "y2010"], "listed", [-2018, -2012, -2010], None),
        (["y2012", "y2018", "y2010"], "listed", [0, 1, 2], "another order"),
        (["wave1", "wave2", "age"], None, None, "do not give every column a time"),
        (["pre", "mid", "post"], True, [0, 1, 2], None),
    ],
)
def test_names_and_the_periods_setting(names, periods, times, doubt):
    found = timeline(WIDE.set_axis(names, axis=1), names if periods == "listed" else periods)
    assert found.times == times
    assert [doubt in each for each in found.doubts([AR1])] == [True] * bool(doubt)


@pytest.mark.parametrize(
    "names",
    [
        ["x1_2020", "x2_2020", "x1_2021"],
        ["s1_2020", "s2_2020", "s1_2021"],
        ["q1_2_10", "q1_3_10", "q1_4_10"],
        ["age_18_24", "age_25_34", "age_35_44"],
        ["q1", "q2", "q3"],
        ["pay2020", "hours2020", "pay2021"],
    ],
    ids=lambda names: names[0],
)
def test_other_numbers_in_names_make_no_panel(names):
    assert timeline(WIDE.set_axis(names, axis=1)).order is None


def test_period_in_a_formula_counts_time():
    margins = {"*": {"family": "normal", "location": "period", "shared": True}}
    wide = read_dataset(WIDE.set_axis(["y2014Q4", "y2015Q1", "y2015Q3"], axis=1), None, margins)
    long = read_dataset(
        lengthened(WIDE, [201412, 201501, 201503]), None, margins, long=("id", "time", "y")
    )
    for sample, _ in wide, long:
        assert np.diff([column.spec.period for column in sample.columns]).tolist() == [1, 2]


def test_what_cannot_be_ordered_is_refused():
    for periods in ["pre", "mid", "post"], ["1/2/20", "2/1/20", "1/3/20"]:
        with pytest.raises(jc.InputError, match="is not certain"):
            timeline(lengthened(WIDE, periods), long=tuple(LONG.values()))
