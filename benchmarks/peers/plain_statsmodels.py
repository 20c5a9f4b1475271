"""The analyses of resamples.py, as a user would plainly write them. Each gives one estimate."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, logit

BINOMIAL = sm.families.Binomial()


def resampled(frame, seed):
    rows = frame.groupby("id").indices if frame.id.duplicated().any() else None
    if rows is None:
        return frame.sample(frac=1, replace=True, random_state=seed)
    drawn = [rows[id] for id in np.random.default_rng(seed).choice(list(rows), len(rows))]
    ids = np.repeat(np.arange(len(drawn)), [len(each) for each in drawn])
    return frame.iloc[np.concatenate(drawn)].assign(id=ids).reset_index(drop=True)


def linear(frame):
    p = smf.logit("a ~ sick + old + x", frame).fit(disp=False).predict()
    return smf.wls("y ~ a", frame, weights=1 / np.where(frame.a, p, 1 - p)).fit().params["a"]


def logistic(frame):
    return smf.logit("event ~ a + sick + old + x", frame).fit(disp=False).params["a"]


def means(frame):
    fit = smf.ols("y ~ a * old + sick + x", frame).fit()
    effect = (fit.predict(frame.assign(a=1)) - fit.predict(frame.assign(a=0))).to_numpy()
    return effect[frame.old == 1].mean() - effect[frame.old == 0].mean()


def one_g_test(frame):
    """At one value of psi. A search needs dozens."""
    lifetime = np.exp(-0.3 * frame.a).groupby(frame.id).transform("sum")
    shortfall = (lifetime < 7) * frame.groupby("id").event.transform("max")
    return (
        smf.logit("a ~ sick + old + x + was + h + h:old", frame.assign(h=shortfall))
        .fit(disp=False)
        .params["h"]
    )


def ltmle(frame):
    """The whole curve under two strategies. Design matrices are built once for each period."""
    by_period = [rows.set_index("id") for _, rows in frame.groupby("t")]
    risks = {}
    for rows in by_period:
        x = sm.add_constant(rows[["sick", "old", "x", "was"][: 4 if rows.was.any() else 3]])
        rows["p"] = sm.GLM(rows.a, x, family=BINOMIAL).fit().predict()
    for a in (0, 1):
        weights = []
        for rows in by_period:
            ratio = (rows.a == a) / np.where(a, rows.p, 1 - rows.p)
            weights.append(ratio * (weights[-1][rows.index] if weights else 1))
        columns = [["a", "sick", "old", "x", "was"][: 5 if t else 4] for t in range(len(by_period))]
        observed = [
            sm.add_constant(rows[names].to_numpy(float))
            for rows, names in zip(by_period, columns, strict=True)
        ]
        changed = [x.copy() for x in observed]
        for x in changed:
            x[:, 1::4] = a
        for horizon in range(len(by_period)):
            risks[a] = _targeted(by_period[: horizon + 1], observed, changed, weights)
    return risks[1] - risks[0]


def _targeted(by_period, observed, changed, weights):
    passed_back = None
    for t, rows in reversed(list(enumerate(by_period))):
        y = np.where(rows.event, 1.0, 0.0 if passed_back is None else passed_back.reindex(rows.index))
        offset = logit(sm.GLM(y, observed[t], family=BINOMIAL).fit().predict(changed[t]))
        weight = weights[t].to_numpy().clip(max=100)
        follows = weight > 0
        arguments = {"family": BINOMIAL, "offset": offset[follows], "var_weights": weight[follows]}
        (shift,) = sm.GLM(y[follows], np.ones(follows.sum()), **arguments).fit().params
        passed_back = rows.event * 0 + expit(offset + shift)
    return passed_back.mean()


def target_trials(frame):
    starts = frame[frame.was == 0].rename(columns={"t": "trial", "a": "arm"}).drop(columns="event")
    rows = starts.merge(frame[["id", "t", "event"]], on="id").query("t >= trial").eval("followup = t - trial")
    model = "event ~ arm + followup + I(followup**2) + trial + sick + old + x"
    return smf.logit(model, rows).fit(disp=False).params["arm"]
