"""Ready specs, and their data."""

import gzip
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from cohortq.errors import InputError, suggest

_FOLDER = Path(__file__).parent


def _nhefs() -> bytes:
    """The NHANES I Epidemiologic Follow-up Study (US NCHS), as the package causaldata ships it."""
    from importlib.metadata import distribution

    import pandas as pd

    source = str(distribution("causaldata").locate_file("causaldata/nhefs/nhefs.dta"))
    columns = ["seqn", "qsmk", "death", "yrdth", "modth", "sex", "race", "age", "education"]
    columns += ["smokeintensity", "smkintensity82_71", "smokeyrs", "exercise", "active", "wt71"]
    frame = pd.read_stata(source, columns=columns)
    return frame.to_csv(
        index=False, float_format="%.7g", lineterminator="\n"
    ).encode()  # Stata's floats are single


def _generated(generator: str, **parameters: Any) -> bytes:
    from cohortq.study import generated_data

    spec = {
        "simulation": {"generator": generator, "replicates": 1, "parameters": parameters},
        "analyses": {"none": {}},
    }
    text = generated_data(spec, None, None, 1).to_csv(index=False, float_format="%.6g", lineterminator="\n")
    return gzip.compress(text.encode(), compresslevel=3, mtime=0)


_DATA: dict[str, dict[str, Callable[[], bytes]]] = {
    "nhefs": {"nhefs.csv": _nhefs},
    **{
        name: {"silica.csv.gz": partial(_generated, "silica", n=20_000)}
        for name in ("silica", "pathways", "null_effect")
    },
    "compare": {"workers.csv.gz": partial(_generated, "healthy_worker", n=20_000)},
    "disaster": {"disaster.csv.gz": partial(_generated, "disaster")},
}


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def write_example(name: str, folder: Path) -> Path:
    """Gives the spec's path. A file that the user has changed is never overwritten."""
    names = example_names()
    if name not in names:
        raise InputError(f"there is no example '{name}'. {suggest(name, names)}")
    files = {folder / f"{name}.toml": (_FOLDER / f"{name}.toml").read_bytes()}
    files |= {folder / file: make() for file, make in _DATA.get(name, {}).items()}
    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists, and differs from the example. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error.strerror}). Choose another folder.") from None
    return folder / f"{name}.toml"
