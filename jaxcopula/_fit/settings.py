"""The settings of a fit. The keywords of `jaxcopula.fit`, its flags and its config keys are all
made from the fields here.

The command reads this file as it starts, so it imports nothing that is slow to load.
"""

import dataclasses
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

if TYPE_CHECKING:
    import jax
    from numpy.typing import ArrayLike, DTypeLike

    from jaxcopula._copulas.base import Copula
    from jaxcopula._copulas.spec import CopulaSpec
    from jaxcopula._margins.family import Margin

Value = TypeVar("Value")

_LONGEST_TYPED = 300
_ALSO_COMPARE = ("fit", "compare")
_EVERY_COMMAND = ("fit", "compare", "describe")
OF_THE_TABLE = (
    *("columns", "periods", "id", "time", "value", "missing", "margins", "attrition", "two_stage"),
    *("survey_weights", "frequency_weights", "clusters", "strata"),
)
"""The settings that any other fit of the same table should repeat."""


class Use(NamedTuple):
    """Where a setting can be given, and what it means."""

    help: str
    key: object  # the type of its key in a config's [fit], or None if it has none
    flag: object  # the same for its flag
    flag_help: str
    commands: tuple[str, ...]


def _setting(
    default: Value,
    help: str,
    kind: object = None,
    commands: tuple[str, ...] = ("fit",),
    flag: tuple[object, str] | None = None,
) -> Value:
    """`kind` is the type of its config key and flag, unless `flag` gives that its type and help."""
    use = Use(help, kind, *(flag or (kind, help)), commands)
    return dataclasses.field(default=default, metadata={"use": use})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    copula: "str | Copula | CopulaSpec" = _setting(
        "gaussian+clayton+gumbel",
        'Families joined by "+": gaussian, student_t, clayton, gumbel, frank, joe, or one of '
        'them after "survival_". gaussian and student_t take a correlation structure in '
        "brackets: exchangeable, ar1, panel or factors=K. Richer families are "
        'hidden_markov(regimes=K), for panels, and normal_mixture(components=K). "auto" '
        "searches among all of these. In Python it may also be a `Copula`, which gives the "
        "model's form and one more point to start from.",
        str,
    )
    search_seconds: float = _setting(
        300, "The time for that search, after which it takes the best so far.", float
    )
    columns: Sequence[Hashable] | None = _setting(
        None,
        "The columns to model; by default, all but ids and dates.",
        list[str],
        _EVERY_COMMAND,
        flag=(str, "The columns to model, as A,B,C. The default is all but ids and dates."),
    )
    periods: Sequence[Hashable] | bool | None = _setting(
        None,
        "Whether the columns are one outcome's periods, or a list of those columns in order. "
        "By default names such as y1980, wave3 or 2014Q3 say so, and give their times. Panel "
        "measures need periods. With False, a lag counts columns.",
        bool | list[str],
        _ALSO_COMPARE,
        flag=(
            bool,
            "Whether the columns are periods, in order. By default names such as y1980 say so.",
        ),
    )
    id: Hashable | None = _setting(
        None, "For a long table, the column that names the unit.", str, _EVERY_COMMAND
    )
    time: Hashable | None = _setting(
        None, "For a long table, the column that names the period.", str, _EVERY_COMMAND
    )
    value: Hashable | Sequence[Hashable] | None = _setting(
        None,
        "For a long table, its outcome or a list of several. The modelled columns are then "
        "named like pay_1980, and `sample` and `impute` answer as long.",
        str | list[str],
        _EVERY_COMMAND,
        flag=(str, "For a long table, its outcome, or several as A,B."),
    )
    missing: Sequence[float] | Mapping[Hashable, Sequence[float]] = _setting(
        (),
        "Codes for a missing value, such as [-9, 99999], for all columns or by column.",
        commands=_ALSO_COMPARE,
    )
    margins: "Mapping[Hashable, object] | str | Margin | None" = _setting(
        None,
        'By column, with "*" for the rest, or one for all. Where none is given the margin is '
        'empirical, with its atoms detected. An entry is "continuous", "discrete", '
        '"unordered", a family '
        'such as "dagum", a `Margin`, or a dict with the keys family, atoms, location, '
        "atom_odds, shared, censor_below, censor_above, censored, bracket, truncate_below, "
        "truncate_above, tail and threshold, or a formula under a shape's name.",
        commands=_EVERY_COMMAND,
        flag=(
            list[str],
            "Repeat it for each column, or use * for the rest: COLUMN=discrete, "
            'COLUMN=atoms:0,5000, "loss=auto; tail=pareto", or '
            '"hours=normal; location=educ + age; censor_below=0".',
        ),
    )
    survey_weights: "Hashable | ArrayLike | None" = _setting(
        None,
        "A column of weights at any scale. Python also takes a number for each row.",
        str,
        _ALSO_COMPARE,
    )
    frequency_weights: "Hashable | ArrayLike | None" = _setting(
        None,
        "A column of how often each row occurs. Python also takes a number for each row.",
        str,
        _ALSO_COMPARE,
    )
    clusters: "Hashable | ArrayLike | None" = _setting(
        None,
        "A column that names the groups in which rows were sampled, such as villages. Intervals, "
        "folds and checks then allow for them. Python also takes a label for each row.",
        str,
        _ALSO_COMPARE,
    )
    strata: "Hashable | ArrayLike | None" = _setting(
        None,
        "A column that names the strata within which clusters or rows were sampled. Python also "
        "takes a label for each row.",
        str,
        _ALSO_COMPARE,
    )
    attrition: bool = _setting(
        False,
        "Re-estimate the empirical margins under the copula, as is needed when who is missing "
        "depends on their other cells.",
        bool,
    )
    two_stage: bool = _setting(
        False, "Fit parametric margins first and then hold them, which is faster.", bool
    )
    prior: Mapping[str, object] | None = _setting(
        None,
        'Hyperparameters by name, such as {"clayton_theta": (2, 0.5), "corr": 2}.',
        commands=_ALSO_COMPARE,
        flag=(list[str], "NAME=NUMBERS, such as clayton_theta=2,0.5. Repeat it for more priors."),
    )
    method: str = _setting(
        "mcmc",
        "mcmc; ml for maximum likelihood; or bootstrap, which repeats that under random weights "
        "for independent draws. The last two ignore the prior and chains.",
        str,
    )
    sampler: str = _setting(
        "auto", "auto, or the paper's own: paper (by blocks) or paper-single (by margins).", str
    )
    chains: int | None = _setting(
        None, "The number of chains. By default it suits the hardware.", int, _ALSO_COMPARE
    )
    warmup: int | None = _setting(
        None, "Warm-up steps a chain. By default they suit the sampler.", int, _ALSO_COMPARE
    )
    draws: int | None = _setting(
        None,
        "The draws to keep from each chain. By default sampling goes on until every R-hat is "
        "under 1.01 and every ESS at least 400. For the bootstrap, the replicates: by default 200.",
        int,
        _ALSO_COMPARE,
    )
    max_draws: int = _setting(
        20_000, "The most draws a chain, where their number is not given.", int
    )
    seed: int = _setting(
        0, "The same seed gives the same draws, in any order of rows.", int, _ALSO_COMPARE
    )
    dtype: "DTypeLike" = _setting(
        "float64", "float64 or float32, whatever JAX's own setting.", str, _ALSO_COMPARE
    )
    device: "str | jax.Device | Sequence[jax.Device] | None" = _setting(
        None,
        "cpu, gpu or tpu, or in Python a list of JAX devices. It is an error if there is none. "
        "By default, all of JAX's default kind.",
        str,
        _ALSO_COMPARE,
    )
    shard: str = _setting("auto", "What several devices share out: chains, rows, or auto.", str)
    out: str | os.PathLike[str] | None = _setting(
        None, "A run folder in which to keep checkpoints and save the result."
    )
    resume: bool = _setting(
        False,
        "Go on from the folder's last checkpoint, or extend its run to more draws.",
        flag=(bool, "Go on from the last checkpoint in --out, or extend its run to more --draws."),
    )
    progress: bool = _setting(False, "Show progress on standard error.", commands=_ALSO_COMPARE)

    @property
    def is_search(self) -> bool:
        return isinstance(self.copula, str) and self.copula.strip().lower() == "auto"

    @property
    def devices(self) -> "tuple[jax.Device, ...]":
        """Of the settings that `prepare.applied` gives, which has looked for them."""
        assert isinstance(self.device, tuple)
        return self.device

    def as_typed(self) -> tuple[str, ...]:
        """Those of the table that were given, as Python. One that is long is left as its name."""
        typed = []
        for name in OF_THE_TABLE:
            value = vars(self)[name]
            if value is not vars(Settings)[name]:
                is_literal = isinstance(value, str | int | list | tuple | dict)
                text = repr(value) if is_literal else name
                typed.append(f"{name}={text if len(text) <= _LONGEST_TYPED else name}")
        return tuple(typed)

    def keywords(self, command: str) -> dict[str, Any]:
        """Those of these settings that the function of that name takes."""
        return {name: vars(self)[name] for name in uses(command)}


def uses(command: str) -> dict[str, Use]:
    """The settings that a command takes, by name."""
    found = {field.name: field.metadata["use"] for field in dataclasses.fields(Settings)}
    return {name: use for name, use in found.items() if command in use.commands}
