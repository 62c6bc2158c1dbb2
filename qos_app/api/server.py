"""Serves the API on eventlet's server, which shares its thread with the control loop."""

import io
import logging
import socket
import time
from contextlib import suppress
from functools import partial
from typing import Any

import eventlet
import eventlet.wsgi
from eventlet.green import ssl

from qos_app.api.application import create_api
from qos_app.api.gateway import Gateway
from qos_app.config.api import Api
from qos_app.config.listening import claim

log = logging.getLogger("qos_app")

MOST_CONNECTIONS = 256
PATIENCE = 30.0
"""Seconds for a request to arrive in full, and for a client to take more of an answer."""


def serve(settings: Api, gateway: Gateway) -> None:
    application = create_api(gateway, settings.secret())
    tls = None
    if settings.tls:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        settings.tls.load_into(tls)
    listener = claim(settings.listen, "the REST API")
    quiet = logging.getLogger("qos_app.http")
    quiet.setLevel(logging.WARNING)
    eventlet.spawn(
        eventlet.wsgi.server,
        listener,
        application,
        quiet,
        environ={"wsgi.input_terminated": True},  # or a chunked body would read as empty
        max_size=MOST_CONNECTIONS,
        protocol=partial(_Connection, tls=tls),
        log_output=False,
        debug=False,
        socket_timeout=PATIENCE,
    )
    log.info("dashboard and REST API at %s", settings.url)
    if not (settings.is_local or tls):
        log.warning("the API's token crosses the network as plain text; set api.tls")


class _Requests(io.RawIOBase):
    """A green socket gives way only when it has nothing to read, so a fast sender never would."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self.deadline = 0.0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        eventlet.sleep()
        if time.monotonic() > self.deadline:
            return 0
        return self._connection.recv_into(buffer)


class _Connection(eventlet.wsgi.HttpProtocol):
    def __init__(self, state: list[Any], server: object, tls: Any) -> None:
        # A client that leaves, stalls or fails its handshake is no event of ours.
        with suppress(OSError):
            state[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if tls:
                # Here and not on the listener, where one failure would end the accepting.
                state[1] = tls.wrap_socket(state[1], server_side=True)
            super().__init__(state, server)

    def setup(self) -> None:
        self.connection = self.request
        self._requests = _Requests(self.connection)
        self.rfile = io.BufferedReader(self._requests, 8 << 10)
        self.wfile = self.connection.makefile("wb", self.wbufsize)

    def handle_one_request(self) -> None:
        eventlet.sleep()
        self._requests.deadline = time.monotonic() + PATIENCE
        super().handle_one_request()

    def log_message(self, *_: object) -> None:
        """Or each malformed request would be printed."""
