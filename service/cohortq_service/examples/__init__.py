"""Ready specs."""

from pathlib import Path

from cohortq.errors import InputError, suggest
from cohortq_service.examples.data import DATA

_FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def write_example(name: str, folder: Path) -> Path:
    """Gives the spec's path. A file that the user has changed is never overwritten."""
    names = example_names()
    if name not in names:
        raise InputError(f"there is no example '{name}'. {suggest(name, names)}")
    files = {folder / f"{name}.toml": (_FOLDER / f"{name}.toml").read_bytes()}
    files |= {folder / file: make() for file, make in DATA.get(name, {}).items()}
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
