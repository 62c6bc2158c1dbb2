"""Frees a controller that has been replaced, a little at a time.

Its parts refer to each other, and `collector.py` has left them out of collections, so by itself it
would stay for ever. Freed in one go, 50,000 reservations would hold the process up for seconds.
"""

import gc
import sys
import time
from collections import deque
from enum import Enum
from typing import Any

import eventlet

from qos_app.control.common.journal import Journal
from qos_app.control.common.words import SwitchNames
from qos_app.openflow.fabric import Fabric
from qos_app.openflow.wire import Wire

_PACKAGES = ("qos_app.control.", "qos_app.openflow.")
_OUTLIVE_A_CONTROLLER = Journal, SwitchNames, Wire, Enum, tuple
_SLICE_TIME = 0.005
_FEW = 16


def dismantle(fabric: Fabric) -> None:
    """Nothing may use it, or its controller, again."""
    fabric.controller.context.journal.spell_out()
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(_PACKAGES)]
    constants = {id(value) for module in modules for value in vars(module).values()}
    rubble: deque[Any] = deque([fabric])
    while rubble:
        eventlet.sleep()
        ends_at = time.monotonic() + _SLICE_TIME
        while rubble and time.monotonic() < ends_at:
            if id(rubble[-1]) in constants:
                rubble.pop()
            else:
                _crumble(rubble)


def _crumble(rubble: deque[Any]) -> None:
    """Let go of the last piece, or of a little of it. What that held joins the rubble."""
    piece, unshared = rubble.pop(), object()
    if _is_a_part(piece):  # emptied whoever else has it, which breaks the cycles
        rubble += vars(piece).values()
        vars(piece).clear()
    if sys.getrefcount(piece) > sys.getrefcount(unshared):
        return  # the last to let go of it will see to it
    if isinstance(piece, dict | list | set | deque) and len(piece) > _FEW:
        take = piece.popitem if isinstance(piece, dict) else piece.pop
        rubble += [piece, *(take() for _ in range(_FEW))]
    elif not hasattr(piece, "_fields"):  # a named tuple, such as a rule, is small
        rubble += filter(gc.is_tracked, gc.get_referents(piece))


def _is_a_part(thing: object) -> bool:
    """Not a value, such as the settings, which the next controller may have too."""
    return (
        hasattr(thing, "__dict__")
        and type(thing).__module__.startswith(_PACKAGES)
        and not isinstance(thing, _OUTLIVE_A_CONTROLLER)
        and not getattr(getattr(thing, "__dataclass_params__", None), "frozen", False)
    )
