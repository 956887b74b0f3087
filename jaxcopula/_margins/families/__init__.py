"""The parametric margins, by name."""

from jaxcopula._margins.families.beta import Beta
from jaxcopula._margins.families.dagum import Dagum
from jaxcopula._margins.families.extremes import ExtremeValue, GeneralisedPareto
from jaxcopula._margins.families.gamma import Gamma
from jaxcopula._margins.families.gb2 import GB2
from jaxcopula._margins.families.lognormal import LogNormal
from jaxcopula._margins.families.lomax import Lomax
from jaxcopula._margins.families.negative_binomial import NegativeBinomial
from jaxcopula._margins.families.normal import Normal
from jaxcopula._margins.families.ordered_probit import OrderedProbit
from jaxcopula._margins.families.poisson import Poisson
from jaxcopula._margins.families.probit import Probit
from jaxcopula._margins.families.singh_maddala import SinghMaddala
from jaxcopula._margins.families.student_t import StudentT
from jaxcopula._margins.families.weibull import Weibull
from jaxcopula._margins.family import Margin

_RESERVING: list[Margin] = [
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
_SHARING: list[Margin] = [Weibull(), GeneralisedPareto(), ExtremeValue(), StudentT(), Beta(), GB2()]
FAMILIES = {family.name: family for family in [*_RESERVING, *_SHARING]}
SHARED_NAMES = {family.name for family in _SHARING}
"""A user's family may have one of these too, since a release left them free. So will a new one."""
LIMITS = {
    Lomax.name: "a gamma margin, which holds its limit",
    NegativeBinomial.name: "a Poisson margin, which is its limit",
    StudentT.name: "a normal margin, which is its limit",
    GB2.name: "a log-normal, gamma or Weibull margin, which are among its limits",
}
"""What to use in place of a family whose shape grows without end."""
