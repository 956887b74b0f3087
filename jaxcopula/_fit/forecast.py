"""Say early on that an MCMC run will be long, and which methods are quicker."""

from jaxcopula._fit.progress import Progress, duration
from jaxcopula._mcmc.chains import Chains

LONG_SECONDS = 300.0
_USUAL_DRAWS = 2000  # over all chains, that it takes to converge
_RICH_DRAWS = 7500  # the same for the hidden Markov copula and the normal mixture
_LEAST_DRAWS = 20  # a chain
_SETTLING = 0.1  # the share of a warm-up in which a step's cost is still being tuned
_PATIENCE_SECONDS = 30.0  # after which the pace is taken even so


class Forecast:
    """Counts the chains' steps as `progress` does, and speaks at most once."""

    def __init__(self, chains: Chains, draws: int | None, most: int, progress: Progress) -> None:
        self.chains = chains
        self.progress = progress
        self.is_rich = chains.sampler.posterior.template.traits.is_penalised
        usual = (_RICH_DRAWS if self.is_rich else _USUAL_DRAWS) // chains.layout.chains
        self.draws = draws or min(max(usual, _LEAST_DRAWS), most)
        self.has_spoken = False
        self._seconds = 0.0

    def advance(self, steps: int) -> None:
        self.progress.advance(steps)
        chains = self.chains
        pace = (chains.seconds - self._seconds) / steps
        self._seconds = chains.seconds
        is_settled = chains.length > max(_SETTLING * chains.warmup, 5)
        if self.has_spoken or not (is_settled or chains.seconds > _PATIENCE_SECONDS):
            return
        # One slow block says little, so the pace since the start must agree.
        mean = chains.seconds * chains.sampler.sweeps_a_step / chains.sweeps
        left = self.draws - chains.kept
        if min(pace, 3 * mean) * left > LONG_SECONDS:
            self.has_spoken = True
            self.progress.note(self._text(pace * left))

    def _text(self, seconds: float) -> str:
        quicker = (
            'For a quicker answer, use method="ml" (--method ml), which gives intervals but no '
            'draws. method="bootstrap" gives independent draws, and is quicker if the chains mix '
            "slowly."
        )
        if self.is_rich:
            quicker = (
                'For this model, method="bootstrap" (--method bootstrap) gives independent draws '
                "in about a tenth of the time."
            )
        return (
            f"MCMC will take roughly {duration(seconds)}, for {self.draws} draws a chain. {quicker}"
        )
