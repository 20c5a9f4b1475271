"""The methods, by the name that a spec gives them."""

from cohortq.analysis.contract import Method
from cohortq.methods.cox import Cox
from cohortq.methods.gformula.method import GFormula
from cohortq.methods.ice import Ice
from cohortq.methods.linear import Linear
from cohortq.methods.logistic import Logistic
from cohortq.methods.ltmle import Ltmle
from cohortq.methods.poisson import Poisson
from cohortq.methods.rates.method import Rates
from cohortq.methods.sace import Sace
from cohortq.methods.sdr import Sdr
from cohortq.methods.snaftm.method import Snaftm
from cohortq.methods.sncftm import Sncftm
from cohortq.methods.standardization.method import Standardization
from cohortq.methods.target_trials.method import TargetTrials
from cohortq.methods.weibull import Weibull
from cohortq.methods.weighted_km.method import WeightedKaplanMeier

METHODS: dict[str, type[Method]] = {
    "cox": Cox,
    "gformula": GFormula,
    "ice": Ice,
    "linear": Linear,
    "logistic": Logistic,
    "ltmle": Ltmle,
    "poisson": Poisson,
    "rates": Rates,
    "sace": Sace,
    "sdr": Sdr,
    "snaftm": Snaftm,
    "sncftm": Sncftm,
    "standardization": Standardization,
    "target_trials": TargetTrials,
    "weibull": Weibull,
    "weighted_km": WeightedKaplanMeier,
}
