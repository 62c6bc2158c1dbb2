"""How the system's Mininet is imported into any Python."""

import importlib
import importlib.util
import logging
import sys
import warnings
from functools import cache
from glob import glob
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from qos_app.errors import InputError

_SYSTEM_PACKAGES = ["/usr/lib/python3/dist-packages", "/usr/local/lib/python3*/*-packages"]


def find_mininet() -> ModuleSpec | None:
    folders = [folder for pattern in _SYSTEM_PACKAGES for folder in glob(pattern)]
    return importlib.util.find_spec("mininet") or PathFinder.find_spec("mininet", folders)


@cache
def import_mininet() -> Any:
    """Return the `mininet` package, without exposing the system's other packages."""
    spec = find_mininet()
    if spec is None or spec.loader is None:
        raise InputError("this needs Mininet; on Debian or Ubuntu: sudo apt-get install mininet")
    if "mininet" not in sys.modules:
        sys.modules["mininet"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["mininet"])

    # Mininet 2.3.0 compares two versions with distutils, which Python 3.12 dropped.
    stand_in: Any = ModuleType("distutils.version")
    stand_in.StrictVersion = lambda text: tuple(map(int, text.split(".")))
    sys.modules.setdefault(stand_in.__name__, stand_in)
    logger_class, no_bytecode = logging.getLoggerClass(), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # The folder belongs to the system's package manager.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            importlib.import_module("mininet.topolib")  # and with it, all that we use
    finally:
        sys.dont_write_bytecode = no_bytecode
        logging.setLoggerClass(logger_class)
        if sys.modules[stand_in.__name__] is stand_in:
            del sys.modules[stand_in.__name__]

    mininet = sys.modules["mininet"]
    mininet.net.Mininet.inited = True  # Its set-up would raise machine-wide sysctls.
    return mininet
