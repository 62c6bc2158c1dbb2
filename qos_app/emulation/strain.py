"""Which programs of an emulation had no time to spare. Call it inside the emulation."""

import time
from contextlib import suppress
from pathlib import Path

_MOST_BUSY = 0.85
# It serves whatever has gathered since its last round, so it is busy long before it is overloaded.
_ALWAYS_BUSY = "ovs-vswitchd"


class Strain:
    """Compares the kernel's accounts with what they were when it was made."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._threads = _busy_times()

    def overworked(self) -> dict[str, float]:
        """Programs with a thread that nearly always ran or waited to, and that share of time."""
        elapsed = time.monotonic() - self._began
        shares = (
            (name, (busy - self._threads.get(thread, (name, busy))[1]) / elapsed)
            for thread, (name, busy) in _busy_times().items()
        )
        return {
            name: share for name, share in shares if share > _MOST_BUSY and name != _ALWAYS_BUSY
        }


def _busy_times() -> dict[Path, tuple[str, float]]:
    times = {}
    for thread in Path("/proc").glob("[0-9]*/task/*"):
        with suppress(OSError):  # It has ended, or the kernel keeps no such account.
            ran, waited, _ = (thread / "schedstat").read_text().split()
            name = (thread.parent.parent / "comm").read_text().strip()
            times[thread] = name, (int(ran) + int(waited)) / 1e9
    return times
