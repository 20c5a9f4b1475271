"""All the cells. A new method, or a new option, must join them: tests/calibration checks that."""

from calibration import curves, everyday, nested, regressions, robust, trials
from calibration.cells import Cell

VARIANTS = [
    *regressions.cox(),
    *regressions.weibull(),
    *regressions.poisson(),
    *regressions.sace(),
    *everyday.linear(),
    *everyday.logistic(),
    *everyday.rates(),
    *curves.standardization(),
    *curves.weighted_km(),
    *curves.gformula(),
    *robust.ice(),
    *robust.ltmle(),
    *robust.sdr(),
    *trials.target_trials(),
    *nested.snaftm(),
    *nested.sncftm(),
]
_ALL = [
    Cell(variant, shape, has_effect)
    for variant in VARIANTS
    for shape in variant.shapes
    for has_effect in (False, True)
]
CELLS = {cell.name: cell for cell in _ALL}
