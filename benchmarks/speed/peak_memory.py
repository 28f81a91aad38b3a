"""The peak memory of a process, on Linux.

This module imports no DOLFINx, so that gridlod's interpreter can use it too.
"""

from pathlib import Path


def peak_memory() -> float:
    """Return the most memory that this process has held, in MB.

    `getrusage` would also count what its parent held when it started.
    """
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) / 1024
