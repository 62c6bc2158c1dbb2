"""The switches' sockets, read and written in bulk.

The framework reads a message with two system calls and builds a tree of objects from it, which
costs more than all that we then do. So it is given a stand-in for each socket. It still makes the
handshake, answers echoes and serves other applications; but what only we want reaches us as bytes,
from one poll of every socket, and what we send never waits on a switch.
"""

import socket
import ssl
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import eventlet
from eventlet.greenio import GreenSocket
from eventlet.hubs import trampoline

from qos_app.control.common.journal import Fault
from qos_app.openflow import decode, framework
from qos_app.openflow.encode import VERSION
from qos_app.openflow.framework import ofproto as of
from qos_app.openflow.framework import selectors
from qos_app.openflow.session import OUR_XIDS_TOP_BYTE

# One TLS record. A switch that has more to say waits until the others have had their turn.
_READ_SIZE = 16 << 10
_HEADER_SIZE = 8
_HEADER = struct.Struct("!BBHB")
_HANDSHAKE_TIME = 30.0
_LINGERING_TIME, _LONGEST_RUN = 0.001, 0.005
_MOST_QUEUED_FOR_FRAMEWORK = 10_000
_WOULD_BLOCK = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
_REPLIES = {of.OFPT_ERROR, of.OFPT_ECHO_REPLY, of.OFPT_MULTIPART_REPLY, of.OFPT_BARRIER_REPLY,
            of.OFPT_ROLE_REPLY}  # fmt: skip
_REPORTS = {of.OFPT_PACKET_IN: "EventOFPPacketIn", of.OFPT_FLOW_REMOVED: "EventOFPFlowRemoved"}


class Arrival(NamedTuple):
    wire: "Wire"
    messages: list[bytes]
    backlog: float
    """For how many seconds the socket has had more to say than we read."""


class GarbageError(Exception):
    pass


class OtherVersionError(Exception):
    pass


class Wire:
    """A socket to the framework, and a `Channel` to us."""

    def __init__(self, real: Any, selector: Any) -> None:
        real.setblocking(False)
        self.is_established = False
        self.behind_since: float | None = None
        self._real = real
        # Never waiting, we have no use for eventlet's layer over a plain socket.
        self._bare = real.fd if isinstance(real, GreenSocket) else real
        self._selector = selector
        self._is_open = True
        self._is_turned_away = False
        self._received = b""
        self._unsent = bytearray()
        self._for_framework = eventlet.queue.LightQueue()
        observers = framework.app_manager.lookup_service_brick("ofp_event").observers
        self._unwanted = {
            kind
            for kind, event in _REPORTS.items()
            if not observers.get(getattr(framework.ofp_event, event))
        }
        selector.register(real, selectors.EVENT_READ, self)

    # As a socket.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def settimeout(self, seconds: float) -> None:
        """Ignored: nothing waits on the real socket."""

    def recv(self, size: int) -> bytes:
        """One whole message; the framework takes more than it asked for in its stride."""
        try:
            wait = None if self.is_established else _HANDSHAKE_TIME
            return bytes(self._for_framework.get(timeout=wait))
        except eventlet.queue.Empty:
            return self.recv(size) if self.is_established else b""

    def sendall(self, data: bytes) -> None:
        if not self.write(data):
            self._unsent += data

    # As a channel.

    def write(self, data: bytes) -> bool:
        if self._unsent:
            return False
        if self._is_open and (sent := self._send(data)) < len(data):
            self._unsent += data[sent:]
            self._selector.modify(self._real, selectors.EVENT_READ | selectors.EVENT_WRITE, self)
        return True

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._selector.unregister(self._real)
            self._for_framework.put(b"")
            with suppress(OSError):
                self._real.close()

    # For the poll.

    def resume_writing(self) -> None:
        del self._unsent[: self._send(self._unsent)]
        if self._is_open and not self._unsent:
            self._selector.modify(self._real, selectors.EVENT_READ, self)

    def read(self) -> list[bytes]:
        """The messages that have come in whole."""
        try:
            more = self._bare.recv(_READ_SIZE)
        except _WOULD_BLOCK:
            return []
        except OSError:
            more = b""
        if not more:
            self.close()
            return []
        if self._is_turned_away:  # all that is left is its own complaint
            return []
        is_drained = len(more) < _READ_SIZE
        self.behind_since = None if is_drained else self.behind_since or time.monotonic()
        return self._split(self._received + more)

    def _split(self, data: bytes) -> list[bytes]:
        start, size, messages = 0, len(data), []
        while size - start >= _HEADER_SIZE:
            version, kind, length, xid_top_byte = _HEADER.unpack_from(data, start)
            # Only a hello may be of another version; the framework answers that.
            is_ours = version == VERSION or kind == of.OFPT_HELLO
            if length < _HEADER_SIZE or not is_ours or kind > of.OFPT_METER_MOD:
                raise GarbageError
            if start + length > size:
                break
            messages.append(message := data[start : start + length])
            start += length
            if kind in self._unwanted or (kind in _REPLIES and xid_top_byte >= OUR_XIDS_TOP_BYTE):
                continue
            if kind == of.OFPT_HELLO:
                self._check_version(message)
            if self._for_framework.qsize() < _MOST_QUEUED_FOR_FRAMEWORK:
                self._for_framework.put(message)
        self._received = data[start:]
        return messages

    def _check_version(self, hello: bytes) -> None:
        if VERSION not in (offered := decode.versions(hello)):
            self._is_turned_away = True
            self._for_framework.put(hello)  # which tells the switch, and hangs up
            raise OtherVersionError(", ".join(f"1.{version - 1}" for version in offered))

    def _send(self, data: bytes | bytearray) -> int:
        try:
            return int(self._bare.send(data))
        except _WOULD_BLOCK:
            return 0
        except OSError:
            self.close()
            return len(data)


class Wires:
    is_behind = False
    """At the last poll, some switch had more to say than we read."""

    def __init__(self, on_fault: Callable[[Fault, str], None]) -> None:
        """From now on, every connection that the framework makes or accepts is ours to read."""
        self._on_fault = on_fault
        self._others_turn_at = 0.0
        self._ready: list[tuple[Any, int]] = []
        selector = self._selector = selectors.DefaultSelector()

        begin = framework.controller.Datapath.__init__

        def begin_on_a_wire(datapath: Any, real: socket.socket, address: object) -> None:
            begin(datapath, Wire(real, selector), address)
            datapath.xid = 0  # far from ours

        framework.controller.Datapath.__init__ = begin_on_a_wire

    def wait(self, is_answer_due: bool) -> None:
        """Until there is something to read or room to write.

        A turn of eventlet's hub takes as long as a near switch takes to answer. So we wait a
        moment for an answer that is due, unless the other green threads have waited long enough.
        """
        may_linger = is_answer_due and time.monotonic() < self._others_turn_at
        self._ready = self._selector.select(_LINGERING_TIME) if may_linger else []
        if not self._ready:
            trampoline(self._selector.fileno(), read=True)
            self._others_turn_at = time.monotonic() + _LONGEST_RUN

    def poll(self) -> list[Arrival]:
        arrivals = []
        ready, self._ready = self._ready or self._selector.select(0), []
        for key, events in ready:
            wire: Wire = key.data
            if events & selectors.EVENT_WRITE:
                wire.resume_writing()
            try:
                if events & selectors.EVENT_READ:
                    behind_since = wire.behind_since
                    backlog = 0.0 if behind_since is None else time.monotonic() - behind_since
                    arrivals.append(Arrival(wire, wire.read(), backlog))
            except GarbageError:
                text = f"{_peer_of(wire)} sent what is not OpenFlow 1.3"
                self._on_fault("malformed_messages", text)
                wire.close()
            except OtherVersionError as offered:
                text = f"a switch at {_peer_of(wire)} offers OpenFlow {offered}, and we need 1.3"
                self._on_fault("wrong_versions", text)
        self.is_behind = any(arrival.wire.behind_since for arrival in arrivals)
        return arrivals


def _peer_of(wire: Wire) -> str:
    try:
        return str(wire.getpeername()[0])
    except OSError:
        return "an unknown address"
