"""Print the path of the oldest or the newest supported Python here, among those on the PATH and those of pyenv."""

import os
import re
import subprocess
import sys
from pathlib import Path

OLDEST = (3, 11)
PROBE = "import sys; print(sys.implementation.name, sys.version_info.releaselevel, *sys.version_info[:2], sys.abiflags)"


def candidates() -> list[Path]:
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    on_path = (path for folder in os.get_exec_path() for path in Path(folder).glob("python3.*"))
    named = [path for path in on_path if re.fullmatch(r"python3\.\d+", path.name) and path.parent.name != "shims"]
    return [Path(sys.executable), *named, *sorted(pyenv.glob("versions/*/bin/python3"))]


def version(python: Path) -> tuple[int, ...]:
    """Nothing for one that does not run, or is not a usual release of CPython, since few wheels are made for those."""
    try:
        printed = subprocess.run([python, "-c", PROBE], capture_output=True, text=True, check=False).stdout
    except OSError:
        return ()
    found = re.fullmatch(r"cpython final (\d+) (\d+)\s*", printed)
    return () if found is None else tuple(map(int, found.groups()))


if __name__ == "__main__":
    versions = {python: version(python) for python in candidates()}
    supported = [python for python in versions if versions[python] >= OLDEST]
    print({"oldest": min, "newest": max}[sys.argv[1]](supported, key=versions.__getitem__, default=sys.executable))
