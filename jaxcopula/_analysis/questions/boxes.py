"""The log-likelihoods of a few boxes, under many draws of a copula."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcopula._analysis.questions.ensemble import Ensemble
from jaxcopula._cells.cells import Cells, Steps, kinds_of
from jaxcopula._cells.groups import padded_size
from jaxcopula._copulas import partial
from jaxcopula._copulas.mixture import Mixture
from jaxcopula._fit import progress
from jaxcopula._numerics.arrays import on_cpu, replace, take
from jaxcopula._numerics.logspace import Prob
from jaxcopula._numerics.programs import briefly, program
from jaxcopula._numerics.threads import in_parallel

_POINTS = 2048  # for a simulated box
_POINTS_AMONG_MANY = 512
_FEW_CELLS = 32
_MANY_BOXES = 24  # under each draw, from which their code is worth compiling well
_ROWS_A_CALL = 128
_STANDARD_ERRORS = 4  # in a stated error


class Boxes(NamedTuple):
    """Each leaf has the axes (draw, group, box, column). A group has columns of its own."""

    lower: Prob
    upper: Prob
    is_point: Bool[np.ndarray, " column"]  # whose bounds are both the point


class Chances(NamedTuple):
    logs: Float[np.ndarray, "draw group box"]
    errors: Float[np.ndarray, "draw group box"]  # as shares of the chances


def log_chances(
    ensemble: Ensemble,
    free: Float[np.ndarray, "draw free"],
    groups: Sequence[Sequence[int]],
    boxes: Boxes,
) -> Chances:
    """Where a box has points, the copula's density in those."""
    cells, is_empty, rounding = _as_cells(boxes)
    if len(groups[0]) == 1:
        logs, errors = np.asarray(cells.log_width)[..., 0], np.zeros(is_empty.shape)
    else:
        logs, errors = _evaluated(ensemble, free, np.array(groups, np.int32), cells)
    traits = ensemble.template.traits
    if traits.needs_float64 and len(groups[0]) > 1:  # its formulas see `u`, and never `1 - u`
        above = np.exp([cells.lower.log_c, cells.upper.log_c])
        rounding = rounding + (1e-15 / np.where(above > 0, above, 1.0)).sum((0, -1))
    errors = _STANDARD_ERRORS * errors + rounding + traits.box_error
    return Chances(np.where(is_empty, -np.inf, logs), errors)


def _as_cells(boxes: Boxes) -> tuple[Cells, np.ndarray, np.ndarray]:
    """Also which boxes are empty, and so have cells that are missing, and their widths' error."""
    lower, upper, is_point = boxes
    is_left = lower.log < upper.log_c  # subtract in the tail that holds more digits
    outer = np.where(is_left, upper.log, lower.log_c)
    inner = np.where(is_left, lower.log, upper.log_c)
    is_inside = np.isfinite(upper.log) & np.isfinite(upper.log_c)
    is_empty = np.asarray(~np.where(is_point, is_inside, inner < outer).all(-1))
    is_real = ~is_empty[..., None]
    is_wide = is_real & ~is_point
    with np.errstate(all="ignore"):
        share = np.where(is_wide, -np.expm1(inner - outer), 1.0)
        log_width: Any = np.where(is_wide, outer + np.log(share), 0.0)
    lower = Prob._make(np.where(is_real, *pair) for pair in zip(lower, (-np.inf, 0.0), strict=True))
    upper = Prob._make(np.where(is_real, *pair) for pair in zip(upper, (0.0, -np.inf), strict=True))
    kind = kinds_of(is_real & is_point, np.isinf(lower.log), np.isinf(upper.log_c))
    rounding = (1e-14 * (1 + abs(log_width)) / share).sum(-1)
    return Cells(lower, upper, log_width, kind), is_empty, rounding


def _evaluated(
    ensemble: Ensemble, free: np.ndarray, groups: Int[np.ndarray, "group column"], cells: Cells
) -> tuple[np.ndarray, np.ndarray]:
    shape, width = cells.shape[:3], cells.shape[3]
    cells = replace(cells, steps=Steps.of(np.reshape(cells.kind, (-1, width))))
    points = _POINTS if shape[2] * width <= _FEW_CELLS else _POINTS_AMONG_MANY
    template = ensemble.template
    dim = len(ensemble.run.columns)
    logs, errors = np.empty((2, *shape))
    lots = _lots(*shape)
    shown = progress.present()
    shown.stage("Integrating the boxes", len(lots))

    def evaluate(lot: tuple[np.ndarray, ...]) -> None:
        places = np.ix_(*lot)
        own = free[lot[0], : template.size], groups[lot[1]], take(cells, places)
        logs[places], errors[places] = jax.device_get(_log_each(template, *own, dim, points))
        shown.advance(1)

    with briefly(shape[2] < _MANY_BOXES and not template.traits.has_slow_boxes):
        evaluate(lots[0])  # which compiles
        in_parallel(evaluate, lots[1:])
    return logs, errors


def _lots(draws: int, groups: int, boxes: int) -> list[tuple[np.ndarray, ...]]:
    """Some of each, for one call. Its shape does not depend on the number of draws."""
    room = _ROWS_A_CALL * (1 if on_cpu() else 64)
    boxes_at_once = min(padded_size(boxes, steps=2), room)
    groups_at_once = min(padded_size(groups, steps=2), room // boxes_at_once)
    sizes = room // (boxes_at_once * groups_at_once), groups_at_once, boxes_at_once
    each = zip((draws, groups, boxes), sizes, strict=True)
    return list(itertools.product(*(np.resize(np.arange(n), (-(-n // k), k)) for n, k in each)))


@program
def _log_each(
    template: Mixture, free: Array, groups: Array, cells: Cells, dim: int, points: int
) -> tuple[Array, Array]:
    def of_draw(free: Array, cells: Cells) -> tuple[Array, Array]:
        copula = template.from_free(free)[0]
        return jax.vmap(lambda named, own: partial.log_boxes(copula, named, own, dim, points))(
            groups, cells
        )

    return jax.vmap(of_draw)(free, cells)
