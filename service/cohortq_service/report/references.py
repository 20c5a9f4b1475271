"""The works that a paragraph of methods can cite."""

REFERENCES = {
    "aalen": "Aalen OO, Johansen S. An empirical transition matrix for non-homogeneous Markov chains based on "
    "censored observations. Scand J Stat 1978;5:141-150.",
    "andersen": "Andersen PK, Gill RD. Cox's regression model for counting processes: a large sample study. "
    "Ann Stat 1982;10:1100-1120.",
    "bang": "Bang H, Robins JM. Doubly robust estimation in missing data and causal inference models. "
    "Biometrics 2005;61:962-973.",
    "breslow": "Breslow NE, Day NE. Statistical Methods in Cancer Research, volume II: The Design and Analysis of "
    "Cohort Studies. Lyon: IARC; 1987.",
    "cole": "Cole SR, Hernán MA. Adjusted survival curves with inverse probability weights. "
    "Comput Methods Programs Biomed 2004;75:45-49.",
    "cox": "Cox DR. Regression models and life-tables. J R Stat Soc B 1972;34:187-220.",
    "danaei": "Danaei G, García Rodríguez LA, Cantero OF, Logan R, Hernán MA. Observational data for comparative "
    "effectiveness research: an emulation of randomised trials of statins and primary prevention of coronary "
    "heart disease. Stat Methods Med Res 2013;22:70-96.",
    "diaz": "Díaz I, Williams N, Hoffman KL, Schenck EJ. Nonparametric causal effects based on longitudinal "
    "modified treatment policies. J Am Stat Assoc 2023;118:846-857.",
    "efron": "Efron B, Tibshirani RJ. An Introduction to the Bootstrap. New York: Chapman & Hall; 1993.",
    "gformula": "Robins J. A new approach to causal inference in mortality studies with a sustained exposure "
    "period: application to control of the healthy worker survivor effect. Math Model 1986;7:1393-1512.",
    "kalbfleisch": "Kalbfleisch JD, Prentice RL. The Statistical Analysis of Failure Time Data. 2nd ed. "
    "Hoboken: Wiley; 2002.",
    "kaplan": "Kaplan EL, Meier P. Nonparametric estimation from incomplete observations. "
    "J Am Stat Assoc 1958;53:457-481.",
    "ltmle": "van der Laan MJ, Gruber S. Targeted minimum loss based estimation of causal effects of multiple "
    "time point interventions. Int J Biostat 2012;8(1).",
    "morris": "Morris TP, White IR, Crowther MJ. Using simulation studies to evaluate statistical methods. "
    "Stat Med 2019;38:2074-2102.",
    "msm": "Robins JM, Hernán MA, Brumback B. Marginal structural models and causal inference in epidemiology. "
    "Epidemiology 2000;11:550-560.",
    "rubin": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. New York: Wiley; 1987.",
    "sace": "Tchetgen Tchetgen EJ. Identification and estimation of survivor average causal effects. "
    "Stat Med 2014;33:3601-3628.",
    "snaftm": "Hernán MA, Cole SR, Margolick J, Cohen M, Robins JM. Structural accelerated failure time models for "
    "survival analysis in studies with time-varying treatments. Pharmacoepidemiol Drug Saf 2005;14:477-491.",
    "sncftm": "Picciotto S, Hernán MA, Page JH, Young JG, Robins JM. Structural nested cumulative failure time "
    "models to estimate the effects of interventions. J Am Stat Assoc 2012;107:886-900.",
    "vanderweele": "VanderWeele TJ, Ding P. Sensitivity analysis in observational research: introducing the "
    "E-value. Ann Intern Med 2017;167:268-274.",
    "what_if": "Hernán MA, Robins JM. Causal Inference: What If. Boca Raton: Chapman & Hall/CRC; 2020.",
    "zou": "Zou G. A modified Poisson regression approach to prospective studies with binary data. "
    "Am J Epidemiol 2004;159:702-706.",
}


class Citations:
    """Numbers works in the order in which they are first cited."""

    def __init__(self) -> None:
        self._cited: list[str] = []

    def __call__(self, work: str) -> str:
        if work not in self._cited:
            self._cited.append(work)
        return f"[{self._cited.index(work) + 1}]"

    def references(self) -> list[str]:
        return [REFERENCES[work] for work in self._cited]
