"""The release number, and the code version that identifies what computed a study."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.1.0"


def source_hash(folder: Path) -> str:
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.py")):
        digest.update(name.encode() + b"\0" + (folder / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


@cache
def package_versions() -> dict[str, str]:
    """The libraries whose releases can change a random stream or the last bits of a result."""
    from importlib.metadata import entry_points, version

    points = [
        point for group in ("cohortq.methods", "cohortq.generators") for point in entry_points(group=group)
    ]
    extensions = sorted({point.dist.name for point in points if point.dist is not None})
    return {name: version(name) for name in ("numba", "numpy", "scikit-learn", "scipy", *extensions)}


@cache
def code_version() -> str:
    """Equal on two machines only if they would compute the same numbers."""
    return code_version_on_disk()


def code_version_on_disk() -> str:
    """As the files are now, which may not be as they were when this process began."""
    text = source_hash(Path(__file__).parent) + repr(package_versions())
    return f"{__version__}+{hashlib.sha256(text.encode()).hexdigest()[:12]}"
