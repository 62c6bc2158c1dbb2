"""Listening sockets that are never shared."""

import errno
import socket

import eventlet

from qos_app.config.fields import HostPort
from qos_app.errors import InputError


def claim(address: HostPort, purpose: str) -> socket.socket:
    """Listen, and unlike the framework, fail if anyone else does."""
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        listener: socket.socket = eventlet.listen(address, family, backlog=256, reuse_port=False)
    except OSError as error:
        raise InputError(
            f"cannot listen on {address} for {purpose}: {error.strerror}"
            + ("; is another controller running?" if error.errno == errno.EADDRINUSE else "")
        ) from None
    return listener
