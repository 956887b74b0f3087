"""Score, simulate and complete rows under a posterior's draws."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxcopula._analysis.completion import Completer
from jaxcopula._cells.chunked import ChunkedCells, chunk_count
from jaxcopula._cells.groups import padded_size
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._data.conditions import read_box
from jaxcopula._errors import InputError
from jaxcopula._margins.formula import Context
from jaxcopula._margins.marginals import Data, Intervals
from jaxcopula._numerics.arrays import float_type, on_cpu, replace, take
from jaxcopula._numerics.programs import program
from jaxcopula._posterior.objective import Objective
from jaxcopula._posterior.posterior import Posterior
from jaxcopula._posterior.predictive import log_mean_likelihood
from jaxcopula._posterior.tabulated import Span
from jaxcopula._runs.run import Run

_SCORE_POINTS = 4096
_SAMPLE_CHUNK = 4096  # rows in a call
_SAMPLE_WIDTH = 256  # rows drawn at once on a CPU
_ACCELERATOR_NUMBERS = 1 << 26  # in the matrices of all the rows that are drawn at once
_MOST_GROUPS = 100
_MOST_CONTEXTS = 5000


def score_rows(
    run: Run, intervals: Intervals, context: Context, draws: int, measure: str, seen: bool = True
) -> Float[np.ndarray, " row"]:
    """The log posterior mean of each row's likelihood, against one of `Posterior.measure`. Unless
    the rows had to be `seen`, truncation plays no part."""
    free = run.some_draws(draws)
    marginals, template = run.dataset.marginals, run.template
    centre = np.median(free, axis=0)
    cells = marginals.cells(intervals, context, centre[template.size :])
    if marginals.size:
        observed = marginals.observe(intervals, context)
        if not seen:
            observed = replace(observed, window=None, steps=(observed.steps[0], None))
        rows, dim = cells.shape
        count = chunk_count(rows, dim)
        chunked = ChunkedCells.deal(lambda some: take(cells, some), np.ones(rows), count, observed)
        posterior = Posterior.build(template, chunked, run.prior, margins=marginals.module)
        posterior = replace(posterior, measure=measure)
        return log_mean_likelihood(Objective(posterior, chunked).tuned(centre), free, _SCORE_POINTS)
    ranges = [
        Span(free[:, block].min(), free[:, block].max() + 1e-3) if part.traits.free_range else None
        for part, block in zip(template.components, template.blocks, strict=False)
    ]
    chunked = ChunkedCells.of(cells)
    objective = Objective(Posterior.build(template, chunked, run.prior, ranges), chunked)
    scores = log_mean_likelihood(objective.tuned(centre), free, _SCORE_POINTS)
    return scores - np.asarray(cells.log_width, float).sum(1)


def sample_rows(run: Run, count: int, given: object, rng: np.random.Generator) -> Data:
    """Each row has a posterior draw of its own, unless margins or conditions make that too slow."""
    marginals = run.dataset.marginals
    ends, fixed = _read_given(run, given)
    conditional = bool(np.isfinite(ends).any())
    most = min(_MOST_GROUPS, len(run.draws)) if conditional or marginals.size else count
    groups = max(min(count, most), 1)
    size = padded_size(-(-count // groups), steps=4)
    free = run.draws[rng.integers(len(run.draws), size=groups)]
    context = draw_contexts(run, groups * size, rng, fixed, ends if conditional else None)
    places = np.arange(groups * size).reshape(groups, size)
    contexts = ({name: x[rows] for name, x in context.items()} for rows in places)
    if conditional:
        low, high = (np.tile(side, (size, 1)) for side in ends)
        parts = list(complete_rows(run, (low, high), zip(free, contexts, strict=True), rng))
    else:
        u = _sample_uniforms(run, free.repeat(size, axis=0), rng)
        of_margins = free[:, run.template.size :]
        if marginals.size:
            each = zip(of_margins, u[places], contexts, strict=True)
            parts = [marginals.quantiles(x, v, 1 - v, own) for x, v, own in each]
        else:
            parts = [marginals.quantiles(of_margins[0], u, 1 - u, {})]
    drawn = Data(marginals.capped(np.concatenate(parts), context), context)
    return drawn[rng.permutation(len(drawn))[:count]]


def complete_rows(
    run: Run,
    intervals: Intervals,
    draws: Iterator[tuple[np.ndarray, Context]],
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """For each free vector and its covariates, values that lie within the `intervals`."""
    marginals = run.dataset.marginals
    start = run.template.size
    completer = None
    for free, context in draws:
        if completer is None or marginals.size:
            cells = jax.device_get(marginals.cells(intervals, context, free[start:]))
        completer = completer or Completer(run.template, run.prior, cells, free)
        u = completer.draw(free, cells, rng)
        yield marginals.quantiles(free[start:], *u, context).clip(*intervals)


def draw_contexts(
    run: Run,
    count: int,
    rng: np.random.Generator,
    fixed: Mapping[str, np.ndarray] | None = None,
    ends: np.ndarray | None = None,
) -> Context:
    """Drawn from `contexts_within`. Rows count by their chance of giving outcomes within `ends`."""
    if not run.dataset.data.context:
        return {}
    context, chances = contexts_within(run, fixed or {})
    rows = np.arange(len(chances))
    if ends is not None and any(column.spec.covariates for column in run.columns):
        rows = rng.permutation(len(rows))[:_MOST_CONTEXTS]
        low, high = (np.tile(side, (len(rows), 1)) for side in ends)
        own = {name: x[rows] for name, x in context.items()}
        scores = score_rows(run, (low, high), own, 20, "joint", seen=False)
        chances = chances[rows] * special.softmax(scores)
    chosen = rng.choice(rows, count, p=chances / chances.sum())
    return {name: x[chosen] for name, x in context.items()}


def contexts_within(run: Run, fixed: Mapping[str, np.ndarray]) -> tuple[Context, np.ndarray]:
    """Covariates and limits of the sample's own rows, and their weights. One that is `fixed` is
    set to that value or kept within that range."""
    data = run.dataset.data
    context = dict(data.context)
    chances = run.dataset.weights
    for name, (low, high) in fixed.items():
        context[name] = np.full(len(data), low) if low == high else context[name]
        chances = chances * ((context[name] >= low) & (context[name] <= high))
    covariates = {name for column in run.columns for name in column.spec.covariates}
    is_complete = np.all([~np.isnan(context[name]) for name in covariates], axis=0)
    rows = np.flatnonzero(chances * is_complete)
    if not len(rows):
        raise InputError("No row of the sample has all of its covariates within `given`. Widen it.")
    context = {name: x[rows] for name, x in context.items()}
    if fixed:
        _check_terms(run, context, len(rows))
    return context, chances[rows]


def _check_terms(run: Run, context: Context, rows: int) -> None:
    for column in run.columns:
        for formula in column.spec.formulas:
            names, design = formula.matrix(context, run.dataset.levels, rows)
            if (wrong := ~np.isfinite(design).all(0)).any():
                raise InputError(
                    f"Under `given`, the term {names[wrong.argmax()]} of column {column.name!r} is "
                    "not finite. Give values at which it is defined."
                )


def _read_given(run: Run, given: object) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The modelled columns' least and greatest values, as (2, column), and other columns'."""
    names = [column.name for column in run.columns]
    fixed = {}
    ends = np.tile([[-np.inf], [np.inf]], len(names))
    for name, (low, high) in read_box(run.dataset, given, covariates=True).items():
        if name not in names:
            fixed[str(name)] = np.array([low, high])
            continue
        column = run.columns[names.index(name)]
        held = (column.margin.values >= low) & (column.margin.values <= high)
        is_continuous_point = low == high and not column.margin.is_atom.all()
        is_in_tail = column.margin.tail is not None and high > column.margin.tail.threshold
        if not (column.spec.is_parametric or held.any() or is_continuous_point or is_in_tail):
            raise InputError(
                f"Column {name!r} has an empirical margin, which has no value in the range "
                f"from {low:.10g} to {high:.10g}. Widen that, give the margin "
                "{'tail': 'pareto'}, or fit a parametric one."
            )
        # A value that is recorded at a fixed limit stands for all beyond it.
        floor, ceiling = column.spec.censor_below, column.spec.censor_above
        if isinstance(floor, float) and low <= floor:
            low = -np.inf
        if isinstance(ceiling, float) and (
            low == high == ceiling if column.spec.tail else high >= ceiling
        ):
            high = np.inf
        ends[:, names.index(name)] = low, high
    return ends, fixed


def _sample_uniforms(run: Run, free: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A row for each free vector."""
    dim = len(run.columns)
    size = min(padded_size(max(len(free), 256)), _SAMPLE_CHUNK)
    seeds = rng.integers(2**32, size=(-(-len(free) // size) * size, 2), dtype=np.uint32)
    width = _SAMPLE_WIDTH
    if not on_cpu():
        room = _ACCELERATOR_NUMBERS // (dim * max(dim, run.template.traits.work_a_cell))
        size = width = min(padded_size(max(len(free), 256)), max(room, _SAMPLE_WIDTH))
    batches = np.resize(np.arange(len(free)), (-(-len(free) // size), size))
    parts = [
        _sample_each(run.template, free[rows].astype(float_type()), seeds[rows], dim, width)
        for rows in batches
    ]
    edge = np.finfo(float_type()).epsneg
    return np.concatenate(parts, dtype=float)[: len(free)].clip(edge**2, 1 - edge)


@program
def _sample_each(template: Mixture, free: Array, seeds: Array, dim: int, width: int) -> Array:
    def one_row(free: Array, seed: Array) -> Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return template.from_free(free)[0].draw(key, 1, dim)[0]

    return jax.lax.map(lambda each: one_row(*each), (free, seeds), batch_size=width)
