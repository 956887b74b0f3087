"""Give up a climb once it has no prospect of reaching the height that it would need."""

import numpy as np

from jaxcopula._optimise.lbfgs import Optimum, Search

_WINDOW = 10  # evaluations over which a climb's pace is taken
_MORE_WINDOWS = 20  # for which it might keep up that pace. In fact a climb slows down
_SLACK = 15.0  # nats, for a saddle, where a climb slows and then speeds up again


class Race:
    """Climbs of one objective. Each must keep the `bar` and the best of the others in reach."""

    def __init__(self, bar: float) -> None:
        self.bar = bar
        self.best = -np.inf

    @property
    def is_lost(self) -> bool:
        """Whether no climb has come near the bar."""
        return bool(self.best < self.bar - _SLACK)

    def enter(self, climb: Search[Optimum]) -> Search[Optimum]:
        """The same climb. If it is given up, it ends at its best point and has not converged."""
        point = next(climb)
        top = Optimum(point, -np.inf, False)
        heights: list[float] = []
        while True:
            answer = yield point
            if answer[0] > top.value and np.isfinite(answer).all():
                top = Optimum(point, answer[0], False)
            heights.append(top.value)
            self.best = max(self.best, top.value)
            if len(heights) > _WINDOW:
                reach = top.value + _MORE_WINDOWS * (top.value - heights[-1 - _WINDOW]) + _SLACK
                if reach < max(self.bar, self.best):
                    return top
            try:
                point = climb.send(answer)
            except StopIteration as end:
                return end.value
