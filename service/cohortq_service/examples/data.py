"""The files that the examples read."""

import gzip
import io
import re
import zipfile
from collections.abc import Callable
from functools import partial
from typing import Any


def _nhefs(*further: str) -> bytes:
    """The NHANES I Epidemiologic Follow-up Study (US NCHS), as the package causaldata ships it."""
    from importlib.metadata import distribution

    import pandas as pd

    source = str(distribution("causaldata").locate_file("causaldata/nhefs/nhefs.dta"))
    columns = ["seqn", "qsmk", "death", "yrdth", "modth", "sex", "race", "age", "education"]
    columns += ["smokeintensity", "smkintensity82_71", "smokeyrs", "exercise", "active", "wt71"]
    frame = pd.read_stata(source, columns=[*columns, *further])
    return frame.to_csv(
        index=False, float_format="%.7g", lineterminator="\n"
    ).encode()  # Stata's floats are single


_PATIENTS = {
    "periods": 12,
    "baseline": [{"name": "old", "bernoulli": 0.4}],
    "variables": [
        {"name": "pressure", "normal": ["0.6 * lag(pressure) + 0.2 * old", 0.8]},
        {
            "name": "treated",
            "bernoulli": "expit(where(lag(treated), 3.5, -2.2) + 0.4 * pressure + 0.2 * old)",
        },
    ],
    "outcomes": [
        {"name": "stroke", "hazard": "expit(-3.6 + log(0.6) * treated + 0.5 * pressure + 0.5 * old)"}
    ],
}


def _frame(generator: str, equations: Any = (), **parameters: Any) -> Any:
    from cohortq.study.preparation import generated_data

    spec = {
        "simulation": {"generator": generator, "replicates": 1, "parameters": parameters, **dict(equations)},
        "analyses": {"none": {}},
    }
    return generated_data(spec, None, None, 1)


def _generated(generator: str, **parameters: Any) -> bytes:
    text = _frame(generator, **parameters).to_csv(index=False, float_format="%.6g", lineterminator="\n")
    return gzip.compress(text.encode(), compresslevel=3, mtime=0)


def _workers() -> bytes:
    rows = _frame("silica", n=3000).query("at_risk == 1")
    rows = rows.assign(died=rows.lung_cancer + rows.other_death)
    people = rows.groupby("id", as_index=False).agg(
        born=("born", "first"),
        male=("male", "first"),
        entry_age=("age", "min"),
        exit_age=("age", "max"),
        died=("died", "max"),
    )
    return _spreadsheet(
        people.assign(exit_age=people.exit_age + 1, died=people.died.map({0: "no", 1: "yes"}))
    )


def _jobs() -> bytes:
    rows = _frame("silica", n=3000)
    rows = rows[(rows.at_work == 1) & rows.id.isin(rows.id[rows.at_risk == 1])]
    rows = rows.assign(from_age=rows.age, to_age=rows.age + 1, silica=rows.silica.round(4))
    return _spreadsheet(rows[["id", "from_age", "to_age", "silica"]])


def _spreadsheet(frame: Any) -> bytes:
    """Without the time of writing, so that a copy can be told from one that the user has changed."""
    frame.rename(columns=lambda name: name.replace("_", " ").capitalize()).to_excel(
        dated := io.BytesIO(), index=False
    )
    with zipfile.ZipFile(dated) as source, zipfile.ZipFile(timeless := io.BytesIO(), "w") as target:
        for name in source.namelist():
            part = re.sub(rb"\d{4}-\d\d-\d\dT[\d:]+Z", b"2000-01-01T00:00:00Z", source.read(name))
            target.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED)
    return timeless.getvalue()


def _of_miners(file: str) -> bytes:
    from cohortq_service.examples import miners

    return getattr(miners, file)()


DATA: dict[str, dict[str, Callable[[], bytes]]] = {
    "nhefs": {"nhefs.csv": _nhefs},
    "what_if": {"what_if.csv": partial(_nhefs, "wt82_71")},
    **{
        name: {"silica.csv.gz": partial(_generated, "silica", n=20_000)}
        for name in ("silica", "pathways", "null_effect")
    },
    "limit": {"workers.xlsx": _workers, "jobs.xlsx": _jobs},
    "radon": {
        "miners.csv": partial(_of_miners, "people"),
        "miners_jobs.csv": partial(_of_miners, "jobs"),
        "population.csv": partial(_of_miners, "population_rates"),
    },
    "compare": {"workers.csv.gz": partial(_generated, "healthy_worker", n=20_000)},
    "trial": {"patients.csv.gz": partial(_generated, "declared", equations=_PATIENTS, n=8000)},
    "disaster": {"disaster.csv.gz": partial(_generated, "disaster")},
}
