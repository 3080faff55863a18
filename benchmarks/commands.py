"""Time one of ebleak's commands.

A child's peak memory starts from its parent's, so the caller must stay small.
"""

import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-c", "import sys; from ebleak.cli import main; sys.exit(main())"]


def measure(*arguments: object) -> dict[str, float]:
    """Return the wall time, processor time and peak resident memory of one command."""
    begun = time.monotonic()
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"this failed: ebleak {' '.join(map(str, arguments))}")
    return {
        "seconds": round(time.monotonic() - begun, 2),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 2),
        "peak_memory_gb": round(usage.ru_maxrss * 1024 / 1e9, 2),
    }
