"""Keeps Python's garbage collector from stalling the event loop."""

import gc
import time

_LONGEST_PAUSE = 0.03


def keep_pauses_short() -> None:
    """A full collection walks every rule of every flow: seconds, for 100,000 flows.

    So whatever outlives a long one is left out of those to come. It is still freed when its last
    reference goes, which is how flows and rules end. While collections find no garbage at all,
    as in a rush of new flows, to outlive one of any length is enough.
    """
    began_at, may_hold_garbage = 0.0, True

    def watch(phase: str, details: dict[str, int]) -> None:
        nonlocal began_at, may_hold_garbage
        if phase == "start":
            began_at = time.thread_time()
        elif details["generation"] == 2:
            may_hold_garbage = False
            if time.thread_time() - began_at > _LONGEST_PAUSE:
                gc.freeze()
        elif details["collected"] or may_hold_garbage:
            may_hold_garbage = True  # what was in use at this one may be garbage by the next
        else:
            gc.freeze()

    gc.freeze()  # all that the libraries loaded
    # Young objects are examined at most twice, in batches that take a few milliseconds.
    # A full collection comes soon enough that there are few to walk.
    gc.set_threshold(6000, 0, 2)
    gc.callbacks.append(watch)
