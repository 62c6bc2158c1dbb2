"""Serves the API on eventlet's server, which shares its thread with the control loop."""

import io
import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
_PATIENCE_WHEN_FULL = 0.5


def serve(settings: Api, gateway: Gateway) -> None:
    application = create_api(gateway, settings.secret())
    tls = None
    if settings.tls:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        settings.tls.load_into(tls)
    listener = claim(settings.listen, "the REST API")
    crowd = _Crowd()
    eventlet.spawn(crowd.make_room_forever)
    quiet = logging.getLogger("qos_app.http")
    quiet.setLevel(logging.WARNING)
    eventlet.spawn(
        eventlet.wsgi.server,
        listener,
        application,
        quiet,
        environ={"wsgi.input_terminated": True},  # or a chunked body would read as empty
        max_size=MOST_CONNECTIONS,
        protocol=partial(_Connection, tls=tls, crowd=crowd),
        log_output=False,
        debug=False,
        socket_timeout=PATIENCE,
    )
    log.info("dashboard and REST API at %s", settings.url)
    if not (settings.is_local or tls):
        log.warning("the API's token crosses the network as plain text; set api.tls")


class _Crowd:
    """The open connections. When no more fit, those that keep us waiting give way to new ones."""

    def __init__(self) -> None:
        self.size = 0
        self._waiting_since: dict[int, float] = {}
        """By file descriptor, which TLS takes over from the socket."""

    @contextmanager
    def waiting_for(self, client: socket.socket, since: float) -> Iterator[None]:
        descriptor = client.fileno()
        self._waiting_since[descriptor] = since
        try:
            yield
        finally:
            self._waiting_since.pop(descriptor, None)

    def make_room_forever(self) -> None:
        while True:
            eventlet.sleep(_PATIENCE_WHEN_FULL / 5)
            overdue = time.monotonic() - _PATIENCE_WHEN_FULL
            waiting = list(self._waiting_since.items()) if self.size >= MOST_CONNECTIONS else []
            for descriptor in [descriptor for descriptor, since in waiting if since < overdue]:
                with suppress(OSError), socket.socket(fileno=os.dup(descriptor)) as client:
                    client.shutdown(socket.SHUT_RDWR)


class _Client(io.RawIOBase):
    """A green socket gives way only when it has nothing to read, so a fast sender never would."""

    def __init__(self, connection: socket.socket, crowd: _Crowd) -> None:
        self._connection = connection
        self._crowd = crowd
        self.request_began = 0.0

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        eventlet.sleep()
        if time.monotonic() > self.request_began + PATIENCE:
            return 0
        with self._crowd.waiting_for(self._connection, self.request_began):
            return self._connection.recv_into(buffer)

    def write(self, data: Any) -> int:
        with self._crowd.waiting_for(self._connection, time.monotonic()):
            return self._connection.send(data)


class _Connection(eventlet.wsgi.HttpProtocol):
    def __init__(self, state: list[Any], server: object, tls: Any, crowd: _Crowd) -> None:
        self._crowd = crowd
        _, client, _ = state
        crowd.size += 1
        # A client that leaves, stalls or fails its handshake is no event of ours.
        try:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if tls:
                # Here and not on the listener, where one failure would end the accepting.
                with crowd.waiting_for(client, time.monotonic()):
                    state[1] = tls.wrap_socket(client, server_side=True)
            super().__init__(state, server)
        except OSError:
            pass
        finally:
            crowd.size -= 1

    def setup(self) -> None:
        self.connection = self.request
        self._client = _Client(self.connection, self._crowd)
        self.rfile = io.BufferedReader(self._client, 8 << 10)
        self.wfile = io.BufferedWriter(self._client, self.wbufsize)

    def handle_one_request(self) -> None:
        eventlet.sleep()
        self._client.request_began = time.monotonic()
        super().handle_one_request()

    def log_message(self, *_: object) -> None:
        """Or each malformed request would be printed."""
