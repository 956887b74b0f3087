"""The `jaxcopula` command. Heavy libraries are imported only by the commands that need them."""

import atexit
import dataclasses
import gc
import io
import json as json_module
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import cyclopts

from jaxcopula import __version__
from jaxcopula._cli import cache, questions, watchdog
from jaxcopula._cli.flags import CompareFlags, DescribeFlags, FitFlags, ImputeFlags, Reading
from jaxcopula._errors import FitWarning, InputError, Stopped
from jaxcopula._loaded import importing

app = cyclopts.App(
    name="jaxcopula",
    help="Copula models whose margins are continuous, discrete or both at once.",
    version=__version__,
    help_format="plaintext",  # Markdown takes a third of the time of --help
    default_parameter=cyclopts.Parameter(negative=()),
    result_action="return_value",
    suppress_keyboard_interrupt=False,  # `main` says how to resume, and tells the signals apart
)
Source = Annotated[Path, cyclopts.Parameter(name="DATA_OR_CONFIG")]


@app.command
def fit(
    source: Source,
    /,
    *,
    out: Path,
    by: str | None = None,
    flags: FitFlags = FitFlags(),
    cpu_devices: int | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process: int | None = None,
    reading: Reading = Reading(),
    no_report: bool = False,
    quiet: bool = False,
) -> None:
    """Fit a copula to a table, print a summary and write a run folder with a report.

    Parameters
    ----------
    source
        A table (CSV, Excel, Stata, SPSS, SAS, Parquet or Feather), or a TOML config. Flags
        override a config.
    out
        The folder to write. It must not hold a run already, unless that is resumed.
    by
        A column that holds each row's group, or several as A,B. Each group gets its own model, and
        the report sets them side by side.
    cpu_devices
        Treat the CPU as this many devices, so that one chain's rows can use several cores.
    coordinator
        HOST:PORT of process 0, when several processes run this same command.
    processes
        How many there are.
    process
        Which this one is, from 0.
    no_report
        Write no report; the report command can add it later.
    quiet
        Show no progress.
    """
    with importing():
        from jaxcopula._cli import hardware

        hardware.connect(vars(flags)["device"], cpu_devices, coordinator, processes, process)
        cache.keep_compiled_code()
        from jaxcopula._cli import inputs, runs
        from jaxcopula._runs import groups, storage

    claimed = groups.claimed if groups.are_begun(out) else storage.claimed
    with claimed(out, bool(vars(flags)["resume"]), writes=not process):
        frame, config, settings, labels = inputs.read_source(source, reading, flags, by=by)
        settings = dataclasses.replace(settings, progress=not quiet)
        origin = inputs.origin_of(source, reading, flags, config, out, by)
        if labels:
            runs.fit_groups_and_report(frame, labels, config, settings, out, origin, not no_report)
        else:
            runs.fit_and_report(frame, config, settings, out, origin, report=not no_report)


@app.command
def compare(
    source: Source,
    /,
    *,
    out: Path | None = None,
    copula: list[str] | None = None,
    method: str | None = None,
    folds: int | None = None,
    groups: str | None = None,
    flags: CompareFlags = CompareFlags(),
    reading: Reading = Reading(),
    quiet: bool = False,
) -> None:
    """Rank models by cross-validation and by information criteria.

    Parameters
    ----------
    source
        A table (CSV, Excel, Stata, SPSS, SAS, Parquet or Feather), or a TOML config.
    out
        A new CSV file for the ranking, or a run of this table, whose report then shows it.
    copula
        The models to compare, separated by commas. The default is the paper's seven.
    method
        mcmc, the default, which also gives PSIS-LOO and DIC3; or ml, which gives BIC and AIC.
    folds
        The default is 5; 0 skips cross-validation.
    groups
        A column whose equal values keep rows in one fold. It is not modelled.
    """
    from jaxcopula._cli import inputs, runs
    from jaxcopula._cli.config import Comparing

    cache.keep_compiled_code()
    given = inputs.read_source(source, reading, flags, groups)
    frame, config, settings = inputs.pooled(given), given.config, given.settings
    listed = inputs.specs(",".join(copula)) if copula else None
    flagged = inputs.given(copulas=listed, method=method, folds=folds, groups=groups)
    choices = (config.compare or Comparing()).model_copy(update=flagged)
    runs.compare_and_keep(frame, dataclasses.replace(settings, progress=not quiet), choices, out)


@app.command
def report(
    run: Path,
    /,
    *,
    classes: list[str] | None = None,
    line: Annotated[str | None, cyclopts.Parameter(allow_leading_hyphen=True)] = None,
    cutoff: float | None = None,
    alpha: str | None = None,
    window: list[str] | None = None,
    lags: str | None = None,
    zero_class: Annotated[bool | None, cyclopts.Parameter(negative="--no-zero-class")] = None,
    discount: float | None = None,
    reference: str | None = None,
    without_atoms: bool = False,
    quiet: bool = False,
) -> None:
    """Write a run's report.html, tables and figures again. Settings not given stay as they were.

    Parameters
    ----------
    run
        A folder that fit wrote.
    classes
        The number of quantile classes (5 by default), or their upper limits as 0,10,25. For
        limits by period, repeat it as PERIOD=0,10,25.
    line
        The poverty line. The default is 60% of the median positive value. For one by period, give
        PERIOD=LINE,PERIOD=LINE, or relative for 60% of each period's own median.
    cutoff
        The share of periods in poverty that makes it chronic. The default is 0.5.
    alpha
        The powers of the poverty gap. The default is 0,1,2.
    window
        FIRST,LAST: the periods for chronic poverty and long-run inequality. Repeat it for more.
    lags
        The steps of time between the periods that are compared, such as 1,5.
    zero_class
        Make zero a class of its own, below the classes of the positive values.
    discount
        The rate a period at which long-run income is discounted.
    reference
        For a fit by groups, the group from which differences are taken. The default is the first.
    without_atoms
        Also fit the model as if there were no atoms, and show what that costs.
    quiet
        Show no progress.
    """
    from jaxcopula._cli import inputs, runs

    cache.keep_compiled_code()
    options = inputs.report_options(classes, line, alpha, lags)
    options |= inputs.given(
        cutoff=cutoff, zero_class=zero_class, discount=discount, reference=reference
    )
    if window:
        options["windows"] = [inputs.names(text) for text in window]
    runs.report_again(run, options, without_atoms, progress=not quiet)


@app.command
def sample(
    run: Path,
    /,
    *,
    out: Path,
    rows: int | None = None,
    given: list[str] | None = None,
    seed: int = 0,
) -> None:
    """Write new rows drawn from a fitted run.

    Parameters
    ----------
    run
        A folder that fit wrote.
    out
        The CSV file to write. It must not exist.
    rows
        How many. The default is as many as were fitted.
    given
        COLUMN=VALUE or COLUMN=LOWEST..HIGHEST, with either end left out. Repeat it for more.
    seed
        The same seed gives the same rows.
    """
    from jaxcopula._api.result import Fit
    from jaxcopula._cli import inputs, runs
    from jaxcopula._runs import storage

    inputs.check_new_file(out)
    cache.keep_compiled_code()
    stored = storage.read(run)
    rows = stored.rows if rows is None else rows
    runs.write_table(Fit(stored).sample(rows, seed, given=inputs.conditions(given)), out)


@app.command
def impute(
    run: Path,
    table: Path | None = None,
    /,
    *,
    out: Path,
    draws: int = 5,
    seed: int = 0,
    flags: ImputeFlags = ImputeFlags(),
    reading: Reading = Reading(),
    quiet: bool = False,
) -> None:
    """Write completed copies of a table, one below another, numbered in a first column.

    Given a table alone, it fits a model of its own. Given a run and then a table, it uses that.

    Parameters
    ----------
    run
        A folder that fit wrote; or the table, if there is no run.
    table
        A table with the run's columns. Its other columns are kept as they are.
    out
        The CSV file to write. It must not exist.
    draws
        How many copies.
    seed
        The same seed gives the same copies.
    quiet
        Show no progress.
    """
    from jaxcopula._cli import imputing, inputs

    inputs.check_new_file(out)
    cache.keep_compiled_code()
    progress = False if quiet else None
    if table is None:
        imputing.impute_alone(run, out, draws, seed, flags, reading, progress)
    elif flags != ImputeFlags():
        raise InputError(
            "--best, --columns, --margin and --max-seconds are for a table alone. Leave them out, "
            "or leave out the run."
        )
    else:
        imputing.impute_file(run, table, out, draws, seed, reading, progress)


@app.command
def pool(results: Path, /, *, df: float | None = None, reading: Reading = Reading()) -> None:
    """Combine the analyses of several completed tables, by Rubin's rules.

    Parameters
    ----------
    results
        A table with a row for each completed table and term, and the columns term, estimate, and
        variance or se.
    df
        The degrees of freedom that the analysis would have with no gaps. By default, infinite.
    """
    from jaxcopula._cli import pooling

    print(pooling.pooled_text(results, df, reading))


@app.command
def forecast(
    run: Path,
    table: Path,
    /,
    *,
    out: Path,
    periods: int = 1,
    draws: int = 100,
    growth: float = 0.0,
    seed: int = 0,
    reading: Reading = Reading(),
) -> None:
    """Write copies of a panel with its next periods added, numbered in a first column.

    Parameters
    ----------
    run
        A folder that fit wrote, with or without groups. Its copula must know time.
    table
        A table with the run's columns. Its own cells are kept as they are.
    out
        The CSV file to write. It must not exist.
    periods
        How many to add.
    draws
        How many copies.
    growth
        Future margins are the last period's, with values raised at this rate a period, as in 0.02.
    seed
        The same seed gives the same copies.
    """
    from jaxcopula._cli import imputing, inputs

    inputs.check_new_file(out)
    cache.keep_compiled_code()
    imputing.forecast_file(run, table, out, periods, draws, growth, seed, reading)


@app.command
def simulate(
    config: Path, /, *, out: Path, rows: int | None = None, seed: int | None = None
) -> None:
    """Write the table that a config's [simulate] section describes.

    Parameters
    ----------
    config
        A TOML config, such as configs/paper.toml.
    out
        The CSV file to write. It must not exist.
    rows
        In place of the config's number of rows.
    seed
        In place of the config's seed.
    """
    from jaxcopula._cli import inputs, runs, simulation
    from jaxcopula._cli.config import read_config

    inputs.check_new_file(out)
    cache.keep_compiled_code()
    recipe = read_config(config).simulate
    if recipe is None:
        raise InputError(f"{config} has no [simulate] section. See configs/paper.toml for one.")
    table = simulation.simulate(recipe.model_copy(update=inputs.given(rows=rows, seed=seed)))
    runs.write_table(table, out)


@app.command
def describe(
    source: Source,
    /,
    *,
    flags: DescribeFlags = DescribeFlags(),
    reading: Reading = Reading(),
    json: bool = False,
) -> None:
    """Show what was read, and how each column will be treated and why.

    Parameters
    ----------
    source
        A table (CSV, Excel, Stata, SPSS, SAS, Parquet or Feather), or a TOML config.
    json
        Print JSON.
    """
    from jaxcopula._cli import display, inputs
    from jaxcopula._data import columns, doubts, periods
    from jaxcopula._fit.datasets import dataset_of

    given = inputs.read_source(source, reading, flags)
    settings = given.settings
    dataset, _ = dataset_of(inputs.pooled(given), settings)
    timeline = periods.Timeline.of(dataset, settings.periods)
    for doubt in doubts.table_doubts(dataset, timeline) + timeline.doubts():
        warnings.warn(doubt, FitWarning, stacklevel=1)
    rows = len(dataset.data)
    described = columns.describe(dataset.variables, rows)
    if json:
        print(json_module.dumps({"rows": rows, "columns": described}, indent=2))
    else:
        print(f"{rows} rows, {len(described)} columns\n\n{display.margins_text(described, True)}")


for question in questions.COMMANDS:
    app.command(question)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.drop_if_damaged(str(message)):
        print(f"Warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    With no `arguments` the process is the command's own, and a signal is sure to end it.
    """
    if arguments is None:
        watchdog.start()
        if isinstance(sys.stdout, io.TextIOWrapper):  # a level may have any letters
            sys.stdout.reconfigure(errors="backslashreplace")
        # After each small product OpenBLAS's threads would spin, on cores that the fit needs.
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
        atexit.register(gc.freeze)  # which spares the collections that Python makes as it exits
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.filterwarnings("always", cache.DAMAGED)
            warnings.showwarning = _show_warning
            app(arguments, exit_on_error=False, print_error=False)
    except (InputError, OSError, FloatingPointError, cyclopts.CycloptsError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("Error: There is not enough memory. Use fewer rows or columns.", file=sys.stderr)
        return 2
    except Stopped as stop:
        print(stop, file=sys.stderr)
        return 128 + stop.signal
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0
