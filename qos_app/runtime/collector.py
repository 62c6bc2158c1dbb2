"""Keeps Python's garbage collector from stalling the event loop."""

import gc
import time

_LONGEST_PAUSE = 0.03


def keep_pauses_short() -> None:
    """A full collection walks every rule of every flow: seconds, for 100,000 flows.

    So whatever outlives a long one is left out of those to come. It is still freed when its last
    reference goes, which is how flows and rules end. A collection that finds no garbage at all, as
    in a rush of new flows, shows that nothing is making cycles, so to outlive that is enough too.
    """
    began_at = 0.0

    def watch(phase: str, details: dict[str, int]) -> None:
        nonlocal began_at
        if phase == "start":
            began_at = time.thread_time()
            return
        is_long = details["generation"] == 2 and time.thread_time() - began_at > _LONGEST_PAUSE
        if is_long or not details["collected"]:
            gc.freeze()

    gc.freeze()  # all that the libraries loaded
    # Young objects are examined at most twice, in batches that take a few milliseconds.
    # A full collection comes soon enough that there are few to walk.
    gc.set_threshold(6000, 0, 10)
    gc.callbacks.append(watch)
