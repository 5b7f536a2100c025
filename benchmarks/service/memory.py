"""A process's peak memory, from Linux's own high-water mark, which misses no spike."""

import re
from pathlib import Path

MB = 10**6


class Peak:
    def __init__(self, process):
        self._status = Path(f"/proc/{process.pid}/status")
        self._status.with_name("clear_refs").write_text("5")
        self._start = self._read("VmRSS")

    def growth(self):
        """Bytes above the resident size at the start."""
        return max(0, self._read("VmHWM") - self._start)

    def _read(self, field):
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", self._status.read_text())[1])
