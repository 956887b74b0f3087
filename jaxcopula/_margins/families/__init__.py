"""The parametric margins, by name."""

from jaxcopula._margins.families.dagum import Dagum
from jaxcopula._margins.families.gamma import Gamma
from jaxcopula._margins.families.lognormal import LogNormal
from jaxcopula._margins.families.lomax import Lomax
from jaxcopula._margins.families.negative_binomial import NegativeBinomial
from jaxcopula._margins.families.normal import Normal
from jaxcopula._margins.families.ordered_probit import OrderedProbit
from jaxcopula._margins.families.poisson import Poisson
from jaxcopula._margins.families.probit import Probit
from jaxcopula._margins.families.singh_maddala import SinghMaddala
from jaxcopula._margins.family import Margin

_ALL: list[Margin] = [
    Normal(),
    LogNormal(),
    Gamma(),
    Lomax(),
    Dagum(),
    SinghMaddala(),
    Poisson(),
    NegativeBinomial(),
    Probit(),
    OrderedProbit(),
]
FAMILIES = {family.name: family for family in _ALL}
LIMITS = {
    Lomax.name: "a gamma margin, which holds its limit",
    NegativeBinomial.name: "a Poisson margin, which is its limit",
}
"""What to use in place of a family whose shape grows without end."""
