"""What kind of file system a path is on."""

import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

TABLE = Path("/proc/self/mountinfo")
_SHARED = re.compile(
    r"(fuse\.)?(nfs\d?|lustre|gpfs|beegfs|ceph(-fuse)?|glusterfs|panfs|wekafs|cifs|smb(3|fs)|afs|afpfs|sshfs)"
)


class Mount(NamedTuple):
    point: Path
    kind: str


def mounts() -> list[Mount]:
    """In the order of mounting. Empty where the system does not say."""
    with suppress(OSError):
        if sys.platform == "darwin":
            listing = subprocess.run(["/sbin/mount"], capture_output=True, text=True).stdout
            return [Mount(Path(point), kind) for point, kind in re.findall(r" on (.+) \((\w+)", listing)]
        return [_parsed(line) for line in TABLE.read_text(errors="replace").splitlines()]
    return []


def _parsed(line: str) -> Mount:
    """The fifth field is the mount point, with blanks in octal. The kind follows a lone dash."""
    fields = line.split()
    point = re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), fields[4])
    return Mount(Path(point), fields[fields.index("-") + 1])


def shared_file_system(path: Path) -> str | None:
    """Its kind, if `path` is on one that other machines mount too."""
    path = path.resolve()
    above = [mount for mount in mounts() if path.is_relative_to(mount.point)]
    if not above:
        return None
    nearest = max(reversed(above), key=lambda mount: len(mount.point.parts))
    return nearest.kind if _SHARED.fullmatch(nearest.kind) else None
