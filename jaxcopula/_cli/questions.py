"""The commands that put a question to a run. Each imports its heavy libraries when it is called."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import cyclopts

from jaxcopula._cli import cache
from jaxcopula._cli.flags import Reading

if TYPE_CHECKING:
    import pandas as pd

    from jaxcopula._api.result import Fit

Signed = Annotated[str, cyclopts.Parameter(allow_leading_hyphen=True)]
_NO_READING = Reading()


def predict(
    run: Path,
    table: Path,
    /,
    *,
    column: str,
    out: Path,
    quantiles: str = "0.1,0.5,0.9",
    draws: int = 16,
    reading: Reading = _NO_READING,
    quiet: bool = False,
) -> None:
    """Write a table with one column's mean, quantiles and atoms' chances added to each row.

    Parameters
    ----------
    run
        A folder that fit wrote.
    table
        A table with the run's columns, of which any cells may be missing. It is kept as it is.
    column
        The one to predict from each row's other cells. Its own cells are not read.
    out
        The CSV file to write. It must not exist. The new columns are COLUMN_mean and so on.
    quantiles
        Their levels, separated by commas.
    draws
        How many posterior draws to average over.
    quiet
        Show no progress.
    """
    from jaxcopula._cli import imputing, inputs

    levels = inputs.numbers("--quantiles", quantiles)
    fit = _opened(run, out)
    imputing.predict_file(fit, table, out, column, levels, draws, reading, progress=not quiet)


def probability(
    run: Path,
    /,
    *,
    box: list[str],
    given: list[str] | None = None,
    how: str = "all",
    out: Path | None = None,
    quiet: bool = False,
) -> None:
    """Show the probability of a box, however rare, given another box or a point.

    Parameters
    ----------
    run
        A folder that fit wrote.
    box
        COLUMN=VALUE or COLUMN=LOWEST..HIGHEST, with either end left out. Repeat it for more.
    given
        The same, for a condition. It may name covariates.
    how
        all, for the chance that every side of the box holds; or any, that at least one does.
    out
        A new CSV file for the result.
    quiet
        Show no progress.
    """
    from jaxcopula._cli.inputs import conditions

    event, condition = conditions(box, "--box"), conditions(given)
    found = _opened(run, out).probability(event, condition, how=how, progress=_shown(quiet))
    _show(found.to_frame().T.rename_axis("result"), out)


def quantile(
    run: Path,
    /,
    *,
    column: str,
    levels: str,
    given: list[str] | None = None,
    out: Path | None = None,
    quiet: bool = False,
) -> None:
    """Show a margin's quantiles, such as return levels, with their intervals.

    Parameters
    ----------
    run
        A folder that fit wrote.
    column
        A modelled column.
    levels
        The chances of a value up to each quantile, separated by commas.
    given
        COVARIATE=VALUE or COVARIATE=LOWEST..HIGHEST. Repeat it for more.
    out
        A new CSV file for the result.
    quiet
        Show no progress.
    """
    from jaxcopula._cli.inputs import conditions, numbers

    asked = column, numbers("--levels", levels), conditions(given)
    _show(_opened(run, out).quantile(*asked, progress=_shown(quiet)), out)


def cdf(
    run: Path,
    /,
    *,
    column: str,
    values: Signed,
    given: list[str] | None = None,
    out: Path | None = None,
    quiet: bool = False,
) -> None:
    """Show a margin's chance of a value up to each of some, with its interval.

    Parameters
    ----------
    run
        A folder that fit wrote.
    column
        A modelled column.
    values
        In its units, separated by commas.
    given
        COVARIATE=VALUE or COVARIATE=LOWEST..HIGHEST. Repeat it for more.
    out
        A new CSV file for the result.
    quiet
        Show no progress.
    """
    from jaxcopula._cli.inputs import conditions, names, number_or_text

    asked = column, [number_or_text(text) for text in names(values)], conditions(given)
    _show(_opened(run, out).cdf(*asked, progress=_shown(quiet)), out)


def risk(
    run: Path,
    /,
    *,
    weight: list[str] | None = None,
    levels: str = "0.99",
    given: list[str] | None = None,
    rows: int = 100_000,
    seed: int = 0,
    out: Path | None = None,
    quiet: bool = False,
) -> None:
    """Show the value at risk and expected shortfall of a sum of columns, and their shares of it.

    Parameters
    ----------
    run
        A folder that fit wrote.
    weight
        COLUMN=WEIGHT. Repeat it for each column of the sum. By default all are added.
    levels
        The chances of a sum up to the value at risk, separated by commas.
    given
        COVARIATE=VALUE or COVARIATE=LOWEST..HIGHEST. Repeat it for more.
    rows
        How many to simulate.
    seed
        The same seed gives the same result.
    out
        A new CSV file for the result.
    quiet
        Show no progress.
    """
    from jaxcopula._cli.inputs import conditions, numbers, weights

    asked = weights(weight), numbers("--levels", levels), conditions(given)
    _show(_opened(run, out).risk(*asked, rows=rows, seed=seed, progress=_shown(quiet)), out)


def tail_dependence(
    run: Path,
    /,
    *,
    levels: str = "0.9,0.95,0.99",
    pair: list[str] | None = None,
    out: Path | None = None,
    quiet: bool = False,
) -> None:
    """Show how often pairs of columns lie in their tails together, in the model and the sample.

    Parameters
    ----------
    run
        A folder that fit wrote.
    levels
        Separated by commas. At 0.95 the tails are the lowest and the highest 5%.
    pair
        Two columns as A,B. Repeat it for more. By default, all pairs.
    out
        A new CSV file for the result.
    quiet
        Show no progress.
    """
    from jaxcopula._cli.inputs import names, numbers

    inner = numbers("--levels", levels)
    pairs = [names(text) for text in pair] if pair else None
    _show(_opened(run, out).tail_dependence(inner, pairs=pairs, progress=_shown(quiet)), out)


def partial_correlations(run: Path, /, *, out: Path | None = None, quiet: bool = False) -> None:
    """Show the correlation of each pair of columns given all the others, in a Gaussian or t fit.

    Parameters
    ----------
    run
        A folder that fit wrote.
    out
        A new CSV file for the result.
    quiet
        Show no progress.
    """
    _show(_opened(run, out).partial_correlations(progress=_shown(quiet)), out)


COMMANDS = predict, probability, quantile, cdf, risk, tail_dependence, partial_correlations


def _opened(run: Path, out: Path | None) -> "Fit":
    from jaxcopula._api.result import Fit
    from jaxcopula._cli import inputs
    from jaxcopula._runs import storage

    if out is not None:
        inputs.check_new_file(out)
    cache.keep_compiled_code()
    return Fit(storage.read(run))


def _shown(quiet: bool) -> bool | None:
    return False if quiet else None


def _show(found: "pd.DataFrame", out: Path | None) -> None:
    from jaxcopula._cli.runs import write_table

    if out is not None:
        write_table(found.reset_index(), out)
        return
    exact = found.rename(index=lambda label: repr(label) if isinstance(label, float) else label)
    print(exact.to_string(float_format="{:.6g}".format))
