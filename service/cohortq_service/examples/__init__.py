"""Ready specs, and their data."""

from collections.abc import Callable
from pathlib import Path

from cohortq.errors import InputError, suggest

_FOLDER = Path(__file__).parent


def _nhefs() -> str:
    """The NHANES I Epidemiologic Follow-up Study (US NCHS), as the package causaldata ships it."""
    from importlib.metadata import distribution

    import pandas as pd

    source = str(distribution("causaldata").locate_file("causaldata/nhefs/nhefs.dta"))
    columns = ["seqn", "qsmk", "death", "yrdth", "modth", "sex", "race", "age", "education"]
    columns += ["smokeintensity", "smkintensity82_71", "smokeyrs", "exercise", "active", "wt71"]
    frame = pd.read_stata(source, columns=columns)
    return str(
        frame.to_csv(index=False, float_format="%.7g", lineterminator="\n")
    )  # Stata's floats are single


_DATA: dict[str, dict[str, Callable[[], str]]] = {"nhefs": {"nhefs.csv": _nhefs}}


def write_example(name: str, folder: Path) -> Path:
    """Gives the spec's path. A file that the user has changed is never overwritten."""
    names = sorted(path.stem for path in _FOLDER.glob("*.toml"))
    if name not in names:
        raise InputError(f"there is no example '{name}'. {suggest(name, names)}")
    files = {folder / f"{name}.toml": (_FOLDER / f"{name}.toml").read_bytes()}
    files |= {folder / file: make().encode() for file, make in _DATA.get(name, {}).items()}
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
