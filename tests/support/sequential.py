"""`ice`, `ltmle` and `sdr` written out with statsmodels, for the data of `workers`, with loss as the only censoring."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, logit
from scipy.stats import norm

MODEL = "a + lag_a + dose + lag_dose + sick + z"
BINOMIAL = sm.families.Binomial()


def with_lags(frame):
    by_person = frame.groupby("id")
    return frame.assign(lag_a=by_person.a.shift(fill_value=0), lag_dose=by_person.dose.shift(fill_value=0))


def _logistic(formula, rows):
    return smf.glm(formula, rows, family=BINOMIAL).fit(tol=1e-12)


def ratios(frame, strategy, training):
    """Each row's q / p, over its chance of staying."""
    staying = (1 - frame.lost) / (1 - _logistic("lost ~ sick", training).predict(frame))
    if strategy == "lower":
        fit = smf.ols("dose ~ sick + z + lag_dose", training).fit()
        density = norm(fit.predict(frame), np.sqrt(fit.scale)).pdf
        return staying * density(frame.dose + 0.3) / density(frame.dose)
    p = _logistic("a ~ sick + lag_a", training).predict(frame)
    if strategy == "spare":  # the sick are never exposed, and the others are as they were
        return staying * np.where(frame.sick, (1 - frame.a) / (1 - p), 1)
    return staying * (frame.a == (frame.lag_a | frame.sick)) / np.where(frame.a, p, 1 - p)


def under(frame, strategy, present_only):
    if strategy == "lower":
        return frame.assign(dose=frame.dose - 0.3)
    if strategy == "spare":
        return frame.assign(a=frame.a * (1 - frame.sick))
    if present_only:
        return frame.assign(a=frame.lag_a | frame.sick)
    return with_lags(frame.assign(a=frame.groupby("id").sick.cummax()))


def values(frame, method, strategy, time, training=None):
    """By id: the prediction in period 0, and that plus the weighted residuals. Models are fitted on `training` ids."""
    frame = with_lags(frame)
    is_trained = frame.id.isin(frame.id if training is None else training)
    frame["ratio"] = ratios(frame, strategy, frame[is_trained])
    frame["weight"] = frame.groupby("id").ratio.cumprod().clip(upper=100)
    changed = under(frame, strategy, method == "sdr")
    passed_back = None
    residuals = frame.groupby("id").z.first() * 0
    for t in reversed(range(time)):
        rows = frame[frame.t == t]
        onward = 0 if passed_back is None else rows.id.map(passed_back).fillna(0)
        rows = rows.assign(y=np.where(rows.event, 1, onward))
        fitted = rows[(rows.lost == 0) & is_trained[rows.index]]
        formula = "y ~ " + (MODEL if t else "a + dose + sick + z")
        is_linear = method == "sdr" and passed_back is not None
        fit = smf.ols(formula, fitted).fit() if is_linear else _logistic(formula, fitted)
        observed, prediction = fit.predict(rows), fit.predict(changed.loc[rows.index])
        if method == "ltmle":
            follows = rows.weight > 0
            arguments = {
                "offset": logit(observed[follows]),
                "var_weights": rows.weight[follows],
                "family": BINOMIAL,
            }
            (shift,) = sm.GLM(rows.y[follows], np.ones(follows.sum()), **arguments).fit(tol=1e-12).params
            prediction = expit(logit(prediction) + shift)
            residuals[rows.id] += (rows.weight * (rows.y - expit(logit(observed) + shift))).to_numpy()
        if method == "sdr":
            prediction += rows.ratio * (rows.y - observed)
        passed_back = prediction.set_axis(rows.id)
    return passed_back, passed_back + residuals
