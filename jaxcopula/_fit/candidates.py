"""Which models `copula="auto"` tries, and in what order."""

import math
from collections.abc import Callable
from typing import Protocol

_MOST_FULL = 60  # columns, for a full correlation matrix
_LEAST_PERIODS = 4
_REGIMES = range(1, 7)
_FIRST_REGIMES = 4
_ROWS_FOR_FOUR = 500  # for each entry of a matrix, from which a mixture seldom has under four


class Judge(Protocol):
    def bic(self, spec: str, after: str | None = None) -> float:
        """Fit a model, once, from the smaller one that it comes `after`. Infinite if it is not."""

    def may_lead(self, spec: str, after: str | None = None) -> bool:
        """Whether a model that this one holds as a special case could have the lowest BIC."""

    def expect(self, specs: list[str]) -> None:
        """These will probably be asked for later, and will probably lose."""

    def nest(self, sizes: list[list[str]]) -> None:
        """Several of these will be asked for. The last form of a size holds all before it."""

    def again(self, spec: str) -> None:
        """Climb from the usual starts too, in a model that was only grown from a smaller one."""


def explore(judge: Judge, rows: int, dim: int, is_panel: bool) -> None:
    """The likeliest winners come first, in case time runs out, and so that they set the bar."""
    is_narrow = dim <= _MOST_FULL
    judge.bic("gaussian" if is_narrow else "gaussian(factors=1)")
    judge.expect(["gaussian+clayton+gumbel", "student_t", "frank"] if is_narrow else ["frank"])
    if is_panel and dim >= _LEAST_PERIODS:
        _explore_markov(judge)
    if is_narrow:
        first = 4 if rows > _ROWS_FOR_FOUR * dim**2 else 3
        mixture = "normal_mixture(components={})".format
        judge.nest([[mixture(count)] for count in range(2, first + 3)])
        # Its likelihood has many modes, and a grown start is no surer of the best than any other.
        judge.again(mixture(_walk(judge, mixture, first, range(2, 7))))

    # A structure cannot raise the likelihood, so one fit with a full matrix can rule out many.
    extensions = ["gaussian{}+clayton+gumbel", "student_t{}"]
    if is_narrow and not judge.may_lead("gaussian"):
        extensions = [each for each in extensions if judge.may_lead(each.format(""))]
    structure = _best_structure(judge, dim, is_panel) if extensions else ""
    for each in extensions:
        judge.bic(each.format(structure))
    if judge.may_lead(f"gaussian{structure}+clayton+gumbel"):
        judge.bic("clayton")
        judge.bic("gumbel")
    judge.bic("frank")


def _explore_markov(judge: Judge) -> None:
    """Drift is tried early, since it may be worth more than any number of regimes."""
    judge.nest([[_markov(count, degree) for degree in range(3)] for count in _REGIMES])
    judge.may_lead(_markov(_FIRST_REGIMES))
    drifts = _explore_drift(judge, _FIRST_REGIMES)
    count = _walk(judge, _markov, _FIRST_REGIMES, _REGIMES)
    if not drifts:
        _explore_drift(judge, count)


def _explore_drift(judge: Judge, count: int) -> bool:
    """Whether drift helps the steady model of `count` regimes. If so, its best form is sought."""
    steady, linear = _markov(count), _markov(count, 1)
    if not (judge.may_lead(linear, steady) and judge.bic(linear) < judge.bic(steady)):
        return False
    count = _walk(judge, lambda regimes: _markov(regimes, 1), count, _REGIMES)
    linear = _markov(count, 1)
    degree = 2 if judge.bic(_markov(count, 2), linear) < judge.bic(linear) else 1
    if count == 1:  # so plain a process may need just one kind of shock too
        judge.bic(f"hidden_markov(regimes=1,shocks=1,drift={degree})")
    return True


def _markov(regimes: int, drift: int = 0) -> str:
    return f"hidden_markov(regimes={regimes},drift={drift})".replace(",drift=0", "")


def _best_structure(judge: Judge, dim: int, is_panel: bool) -> str:
    """Of a Gaussian copula, as it is written after the family's name."""
    names = ["" if dim <= _MOST_FULL else "(factors=1)"]
    if dim > 3:
        names += ["(panel)", "(ar1)", "(exchangeable)"] if is_panel else ["(exchangeable)"]
    if dim >= 6 and not is_panel:
        count = _walk(judge, "gaussian(factors={})".format, 2, range(1, dim // 3 + 1))
        names.append(f"(factors={count})")
    return min(names, key=lambda name: judge.bic(f"gaussian{name}"))


def _walk(judge: Judge, spec: Callable[[int], str], start: int, allowed: range) -> int:
    """The best size: up from `start` for as long as that helps, or failing that, down."""
    steps = (1, -1) if judge.may_lead(spec(start)) else (1,)  # smaller ones are special cases
    best = judge.bic(spec(start))
    count = start
    for step in steps:
        while count + step in allowed:
            new = judge.bic(spec(count + step), spec(count) if step > 0 else None)
            if new >= best and best < math.inf:
                break
            best = new
            count += step
        if count != start and best < math.inf:
            break
        count = start
    return count
