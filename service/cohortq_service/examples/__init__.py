"""Ready specs, and a batch script."""

from pathlib import Path

from cohortq.errors import InputError, suggest
from cohortq_service.examples.data import DATA
from cohortq_service.folders import write_folder

_FOLDER = Path(__file__).parent


def example_names() -> list[str]:
    return sorted(_main_files())


def _main_files() -> dict[str, Path]:
    return {path.stem: path for pattern in ("*.toml", "*.sh") for path in _FOLDER.glob(pattern)}


def write_example(name: str, folder: Path) -> Path:
    """Gives the path of the spec, or of the batch script."""
    if (main := _main_files().get(name)) is None:
        raise InputError(f"there is no example '{name}'. {suggest(name, example_names())}")
    files = {main.name: main.read_bytes()} | {file: make() for file, make in DATA.get(name, {}).items()}
    write_folder(folder, files, "the example")
    return folder / main.name
