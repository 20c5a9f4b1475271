"""A paragraph of methods for a study and for each of its analyses, written from the spec."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from cohortq.spec.words import written_out
from cohortq_service.report.labels import Labels
from cohortq_service.report.references import Citations

Keys = Mapping[str, Any]
_IDENTIFIED = (
    "A causal reading assumes exchangeability (no unmeasured confounding or selection, given these covariates), "
    "positivity and consistency, and {}."
)
_REGRESSION = (
    "The estimates are conditional on the model's other terms. A causal reading assumes that those remove all "
    "confounding, that none is affected by earlier exposure, and {}."
)
_SANDWICHED = ("cox", "weibull", "linear", "logistic", "poisson", "rates", "weighted_km", "target_trials")
_MODELS_OF_VARIABLES = {
    "binary": "logistic",
    "absorbing": "logistic, until it first occurs",
    "categorical": "multinomial",
    "count": "Poisson",
    "normal": "linear",
    "lognormal": "linear, of its log",
    "truncated_normal": "truncated normal",
    "zero_inflated": "logistic for any, then lognormal",
}


def listed(items: Iterable[str]) -> str:
    *most, last = [*items] or [""]
    return f"{', '.join(most)} and {last}" if most else last


def _names(value: str | list[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else value or []


def rule_in_words(variable: str, rule: Any) -> str:
    if isinstance(rule, dict) and "limit" in rule:
        when = f" when {rule['when']}" if rule.get("when") else ""
        return f"{variable} has a limit of {rule['limit']}{when}"
    return f"{variable} = {rule}"


def _of_data(data: Keys, labels: Labels) -> Iterator[str]:
    if data["where"]:
        yield f"The cohort was restricted to rows with {data['where']}."
    if data["time"]:
        yield f"Follow-up was in periods of {labels.variable(data['time'])}."
    elif data["exit"]:
        start = labels.variable(data["entry"]) if data["entry"] else "time 0"
        yield f"Follow-up ran from {start} to {labels.variable(data['exit'])}."
    if data["at_risk"]:
        yield f"People were at risk on rows with {data['at_risk']}."
    if data["derive"]:
        yield f"We defined {listed(f'{name} as “{source}”' for name, source in data['derive'].items())}."


def of_study(spec: Keys, version: str, labels: Labels, cite: Citations) -> str:
    data = spec["data"]
    bootstrap = spec["bootstrap"]
    sentences = list(_of_data(data, labels))
    if simulation := spec.get("simulation"):
        sentences.append(
            f"Data sets came from the generator “{simulation['generator']}”. Performance measures and their Monte "
            f"Carlo errors follow Morris, White and Crowther {cite('morris')}."
        )
    if data.get("sampling_weight"):
        sentences.append(f"Every fit and every average used the sampling weight {data['sampling_weight']}.")
    if data.get("cluster"):
        sentences.append(f"The independent units were the clusters of {data['cluster']}.")
    if data.get("imputation"):
        sentences.append(
            f"Each imputed copy was analysed, and the results were pooled by Rubin's rules {cite('rubin')}."
        )
    level = f"{100 * bootstrap['level']:g}% confidence intervals"
    if bootstrap["replicates"]:
        within = f" within {listed(bootstrap['strata'])}" if bootstrap["strata"] else ""
        sentences.append(
            f"The {level} are {bootstrap['interval']} intervals from {'at most ' * bool(spec.get('stop'))}"
            f"{bootstrap['replicates']:,} bootstrap resamples of {'clusters' if data.get('cluster') else 'people'}"
            f"{within}, in each of which every model was fitted again {cite('efron')}."
        )
    else:
        sentences.append(f"The {level} are analytic: no bootstrap was used.")
    return " ".join([*sentences, f"All analyses used cohortq {version}."])


class AnalysisText:
    def __init__(self, keys: Keys, spec: Keys, labels: Labels, cite: Citations) -> None:
        self._keys = keys
        self._is_over_time = bool(spec["data"].get("time"))
        self._is_resampled = bool(spec["bootstrap"].get("replicates"))
        self._terms = {**spec.get("terms", {}), **keys.get("terms", {})}
        self._label = labels.variable
        self._cite = cite

    def paragraph(self) -> str:
        method = self._keys["method"]
        writers: dict[str, Callable[[], Iterator[str]]] = {
            "cox": self._cox,
            "weibull": self._weibull,
            "standardization": self._standardization,
            "weighted_km": self._kaplan_meier,
            "gformula": self._gformula,
            "rates": self._rates,
            "target_trials": self._target_trials,
            "sace": self._sace,
            **dict.fromkeys(("linear", "logistic", "poisson"), self._regression),
            **dict.fromkeys(("snaftm", "sncftm"), self._nested),
            **dict.fromkeys(("ice", "ltmle", "sdr"), self._sequential),
        }
        if method not in writers:
            return f"We used the method “{method}”, which comes from another package."
        return " ".join([*writers[method](), *self._remarks()])

    def _formula(self, formula: str | None) -> str:
        """A term that is a column alone is given by its label."""
        terms = written_out(formula or "1", self._terms).split(" + ")
        return "a constant alone" if terms == ["1"] else f"“{' + '.join(map(self._label, terms))}”"

    @property
    def _outcome(self) -> str:
        return self._label(self._keys.get("event") or self._keys.get("outcome") or "")

    @property
    def _model(self) -> str:
        return self._formula(self._keys.get("model"))

    @property
    def _weights_exposure(self) -> bool:
        return any(entry.get("exposure") or entry.get("column") for entry in self._keys.get("weights", ()))

    def _weights(self) -> Iterator[str]:
        for entry in self._keys.get("weights", ()):
            if entry.get("column"):
                yield f"Rows were weighted by {self._label(entry['column'])}."
                continue
            what = self._label(entry.get("exposure") or entry["censoring"])
            kind = "exposure" if entry.get("exposure") else "censoring"
            text = (
                f"Inverse probability of {kind} weights {self._cite('msm')} came from a model of {what} on "
            )
            text += self._formula(entry["model"])
            text += f", among rows with {entry['where']}" if entry.get("where") else ""
            text += f", fitted within each level of {listed(_names(entry['by']))}" if entry.get("by") else ""
            text += f", learned by {listed(_names(entry['learners']))}" if entry.get("learners") else ""
            text += (
                f", and were stabilized by one on {self._formula(entry['numerator'])}"
                if entry.get("numerator")
                else ""
            )
            text += ", for the effect in the exposed" if entry.get("estimand") == "exposed" else ""
            yield text + "." + _truncation("They were", entry.get("truncate"))
        if self._keys.get("truncate"):
            yield _truncation("Their product was", self._keys["truncate"]).strip()

    def _strategies(self) -> Iterator[str]:
        strategies = self._keys.get("strategies") or {}
        described = [
            f"“{name}” ({'; '.join(rule_in_words(*rule) for rule in rules.items()) or 'no intervention'})"
            for name, rules in strategies.items()
        ]
        reference = self._keys.get("reference", "natural")
        if described:
            against = "the natural course" if reference == "natural" else f"“{reference}”"
            yield f"The {'strategies were' if described[1:] else 'strategy was'} {listed(described)}."
            yield f"Contrasts are with {against}."

    def _assumptions(self, of_model: str) -> str:
        if self._weights_exposure:
            of_model += (
                ". Any effect of earlier exposure must be among the model's terms" * self._is_over_time
            )
            return "This is a marginal structural model. " + _IDENTIFIED.format(
                f"right weight models, and {of_model}"
            )
        return _REGRESSION.format(of_model)

    def _remarks(self) -> Iterator[str]:
        keys = self._keys
        if keys["method"] in _SANDWICHED and keys.get("weights") and not self._is_resampled:
            yield "Standard errors are robust (sandwich) ones, which take the weights as known."
        if keys.get("where"):
            yield f"The analysis was restricted to rows with {keys['where']}."
        if keys.get("complete_cases"):
            yield "Rows with a missing value were left out."
        if keys.get("subgroups"):
            yield f"Results are also given within levels of {listed(map(self._label, _names(keys['subgroups'])))}."
        if keys.get("e_value"):
            yield f"E-values {self._cite('vanderweele')} show how strong unmeasured confounding would have to be."

    def _strata(self) -> str:
        strata = _names(self._keys.get("strata"))
        return f", stratified by {listed(map(self._label, strata))}" if strata else ""

    def _cox(self) -> Iterator[str]:
        ties = self._keys.get("ties", "efron").capitalize()
        yield (
            f"We fitted a Cox model {self._cite('cox')} of {self._outcome} on {self._model}{self._strata()}, "
            f"with {ties}'s method for ties."
        )
        if self._keys.get("recurrent"):
            yield f"Every event of a person counted {self._cite('andersen')}."
        yield from self._weights()
        yield self._assumptions("that hazards are proportional and censoring is uninformative")

    def _weibull(self) -> Iterator[str]:
        yield (
            f"We fitted a Weibull accelerated failure time model {self._cite('kalbfleisch')} of {self._outcome} on "
            f"{self._model}{self._strata()}."
        )
        yield from self._weights()
        yield self._assumptions("that times follow a Weibull distribution and censoring is uninformative")

    def _regression(self) -> Iterator[str]:
        method = self._keys["method"]
        kind = (
            f"Poisson regression with robust errors {self._cite('zou')}"
            if method == "poisson"
            else f"{method} regression"
        )
        yield f"We fitted a {kind} of {self._outcome} on {self._model}."
        yield from self._weights()
        yield self._assumptions("that the model has the right form")

    def _sace(self) -> Iterator[str]:
        ways = listed(
            f"{self._label(way['name'])} on {self._formula(way['model'])}" for way in self._keys["censoring"]
        )
        yield (
            f"We estimated the survivor average causal effect {self._cite('sace')} by a Poisson regression of "
            f"{self._outcome} on {self._model} among those who stayed, with the fitted probability of leaving as a "
            f"further term. That came from models of {ways}."
        )
        yield "It assumes no unmeasured confounding of exposure, and that the models have the right form."

    def _standardization(self) -> Iterator[str]:
        model = "a pooled logistic model of the hazard" if self._keys.get("event") else "a regression"
        yield (
            f"We standardized {self._cite('what_if')} by fitting {model} of {self._outcome} on {self._model}, and "
            "averaging its predictions over everybody."
        )
        yield from self._strategies()
        yield from self._weights()
        yield _IDENTIFIED.format("that the models have the right form")

    def _kaplan_meier(self) -> Iterator[str]:
        keys = self._keys
        competing = listed(map(self._label, _names(keys.get("competing"))))
        estimator = (
            f"Aalen-Johansen estimator {self._cite('aalen')}"
            if competing
            else f"Kaplan-Meier estimator {self._cite('kaplan')}"
        )
        text = f"We estimated the risk of {self._outcome} by the {estimator}"
        text += f", with {competing} as competing" if competing else ""
        text += f", within levels of {listed(map(self._label, _names(keys['by'])))}" if keys.get("by") else ""
        yield text + (f", with weights {self._cite('cole')}." if keys.get("weights") else ".")
        yield from self._strategies()
        if keys.get("strategies"):
            yield "People counted for a strategy until they departed from it."
        if keys.get("observed"):
            yield f"Only rows with {keys['observed']} were at risk."
        yield from self._weights()
        if self._weights_exposure:
            yield _IDENTIFIED.format("right weight models")
        else:
            yield "The curves are not adjusted for confounding, and assume that censoring is otherwise uninformative."

    def _equation(self, given: Keys) -> str:
        name = self._label(given["name"])
        if given.get("value") is not None:
            return f"{name} as {given['value']}"
        kind = _MODELS_OF_VARIABLES.get(given.get("type") or "binary", "")
        formulas = " or ".join(map(self._formula, given.get("candidates") or [given.get("model")]))
        text = f"{name} ({kind}) on {formulas}" + ", whichever had the lowest AIC" * bool(
            given.get("candidates")
        )
        text += f", and any on {self._formula(given['zero_model'])}" if given.get("zero_model") else ""
        text += f", among rows with {given['where']}" if given.get("where") else ""
        text += f", within levels of {listed(_names(given['by']))}" if given.get("by") else ""
        return text + "".join(
            f", but on {self._formula(other['model'])} when {other['when']}"
            for other in given.get("instead", ())
        )

    def _gformula(self) -> Iterator[str]:
        keys = self._keys
        equations = "; ".join(map(self._equation, [*keys.get("variables", ()), *keys["outcomes"]]))
        yield f"We used the parametric g-formula {self._cite('gformula')}."
        yield f"In their order within a period, we modelled {equations}."
        yield f"We then simulated at least {int(keys.get('samples', 10_000)):,} people under each strategy."
        if keys.get("first_period", "observed") == "observed":
            yield "They started from the values observed in the first period, but for those that a strategy affects."
        if keys.get("eliminate"):
            yield f"The hazard of {listed(map(self._label, _names(keys['eliminate'])))} was set to 0."
        yield from self._strategies()
        yield _IDENTIFIED.format("that every one of these models has the right form")

    def _nested(self) -> Iterator[str]:
        keys = self._keys
        exposure = keys["exposure"]
        kind = "accelerated" if keys["method"] == "snaftm" else "cumulative"
        text = (
            f"We g-estimated a structural nested {kind} failure time model {self._cite(keys['method'])} of "
            f"{self._outcome}, with a model of {self._label(exposure['name'])} on {self._formula(exposure['model'])}"
        )
        yield text + (f", among rows with {exposure['where']}." if exposure.get("where") else ".")
        if keys.get("modifiers"):
            yield f"The effect could depend on {self._formula(keys['modifiers'])}."
        yield from self._weights()
        yield (
            "A causal reading assumes exchangeability (no unmeasured confounding or selection, given these "
            "covariates), consistency, and the right form of the exposure model and of the effect."
        )

    def _sequential(self) -> Iterator[str]:
        keys = self._keys
        estimator, work, needed = {
            "ice": ("the iterated conditional expectation", "bang", "the outcome models are right"),
            "ltmle": (
                "longitudinal targeted maximum likelihood",
                "ltmle",
                "all the outcome models, or all the weight models, are right",
            ),
            "sdr": (
                "the sequentially doubly robust estimator",
                "diaz",
                "in each period the outcome model or the weight models are right",
            ),
        }[keys["method"]]
        text = (
            f"We estimated the {'risk' if keys.get('event') else 'mean'} of {self._outcome} by {estimator} "
        )
        text += f"{self._cite(work)}, with a regression on {self._model} in each period"
        text += (
            f", learned by {listed(_names(keys['learners']))} with cross-fitting"
            if keys.get("learners")
            else ""
        )
        competing = listed(map(self._label, _names(keys.get("competing"))))
        yield text + (f", and {competing} as competing." if competing else ".")
        yield from self._strategies()
        if keys["method"] != "ice":
            yield from self._weights()
        yield _IDENTIFIED.format(f"that {needed}")

    def _target_trials(self) -> Iterator[str]:
        keys = self._keys
        yield (
            f"We emulated a trial of {self._label(keys['treatment'])} in each period {self._cite('danaei')}, among "
            f"those with {keys['eligible']}, and pooled the trials in a logistic model of {self._outcome} "
            f"on {self._model}."
        )
        if keys.get("per_protocol"):
            yield "The analysis was per protocol: follow-up ended when treatment departed from the arm."
        else:
            yield "The analysis was by intention to treat."
        if keys.get("horizon"):
            yield f"A trial lasted {keys['horizon']:g} periods at most."
        yield from self._weights()
        yield _IDENTIFIED.format("that the models have the right form")

    def _rates(self) -> Iterator[str]:
        keys = self._keys
        scales = listed(map(self._label, keys.get("scales") or ()))
        by = f" by {scales}" if scales else ""
        yield f"We counted person-time and events of {self._outcome}{by} {self._cite('breslow')}."
        if keys.get("expected"):
            yield "Expected numbers came from reference rates, and the SMR is observed over expected."
        if keys.get("excess"):
            yield f"The rate was modelled as log-linear in {self._model}, times a linear excess in “{keys['excess']}”."
        elif keys.get("model"):
            yield f"We fitted a Poisson model of the rate on {self._model}."
        yield from self._weights()
        yield (
            "Rates are taken as constant within each band. Unless weights remove it, they are open to the healthy "
            "worker effect and to other confounding."
        )


def _truncation(subject: str, quantiles: list[float] | None) -> str:
    if not quantiles:
        return ""
    return f" {subject} truncated at the percentiles {100 * quantiles[0]:g} and {100 * quantiles[1]:g}."
