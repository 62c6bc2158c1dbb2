"""One Open vSwitch database, shared by daemons that each believe they have it to themselves.

    ovs-vsctl ---------------------------> ovsdb-server
    ovs-vswitchd of s1 -> its view ------>
    ovs-vswitchd of s2 -> its view ------>

A view passes the database's answers on as they are, and changes three things in the daemon's
requests (RFC 7047 and ovsdb-server(7)): which rows it follows, which lock it takes, and when it
reports that a change is done.
"""

import codecs
import json
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from qos_app.emulation.relay import copy, serving

SHARED = ""
"""The daemon for the bridges that have none of their own."""

# Conditions can only be joined by "or", so "belongs to nobody" needs a key of its own.
_OWNER, _IS_OWNED = "qos-app-daemon", "qos-app-has-daemon"
# Their statistics change every few seconds, which would wake every other daemon.
_RESTLESS_TABLES = ("Interface", "Controller")


def belonging_to(daemon: str) -> str:
    """The settings, for `ovs-vsctl set`, that show a row to this daemon alone."""
    return f"external_ids:{_OWNER}={daemon} external_ids:{_IS_OWNED}=true"


class Views:
    def __init__(self, database: Path) -> None:
        self._database = database
        self._applied: dict[str, int] = {}
        """For each connected daemon, the number of the last change that it has carried out."""
        self._counting = threading.Lock()

    @contextmanager
    def offering(self, daemon: str, address: Path) -> Iterator[None]:
        """Whoever connects to this address gets the view of this daemon."""
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(address))
            listener.listen()
            with serving(listener, partial(self._attend, daemon)):
                yield

    def is_in_use(self, daemon: str) -> bool:
        return daemon in self._applied

    def _attend(self, daemon: str, client: socket.socket) -> None:
        with self._counting:
            self._applied[daemon] = 0
        with client, socket.socket(socket.AF_UNIX) as server, suppress(OSError):
            server.connect(str(self._database))
            answers = threading.Thread(target=copy, args=(server, client), daemon=True)
            answers.start()
            with suppress(OSError):
                for message in _messages(client):
                    self._adapt(daemon, message.get("method"), message.get("params"))
                    server.sendall(json.dumps(message, ensure_ascii=False).encode())
            server.shutdown(socket.SHUT_RDWR)
            answers.join()
        with self._counting:
            del self._applied[daemon]

    def _adapt(self, daemon: str, method: str | None, parameters: Any) -> None:
        if method in ("monitor_cond", "monitor_cond_since") and parameters[0] == "Open_vSwitch":
            _narrow(daemon, parameters[2])
        elif method in ("lock", "unlock"):
            parameters[0] = _own_lock(daemon)
        elif method == "transact":
            for operation in parameters[1:]:
                if operation["op"] == "assert":
                    operation["lock"] = _own_lock(daemon)
                elif "cur_cfg" in operation.get("row", ()):
                    self._report_applied(daemon, operation["row"])

    def _report_applied(self, daemon: str, row: dict[str, Any]) -> None:
        """ovs-vsctl waits for this number, so only the last daemon to reach it may write it."""
        with self._counting:
            self._applied[daemon] = row["cur_cfg"]
            if min(self._applied.values()) < row["cur_cfg"]:
                del row["cur_cfg"]


def _own_lock(daemon: str) -> str:
    return f"daemon_{daemon.encode().hex()}"  # A lock's name may not hold a hyphen.


def _narrow(daemon: str, requests: dict[str, list[dict[str, Any]]]) -> None:
    own = ["external_ids", "includes", ["map", [[_OWNER, daemon]]]]
    nobodys = ["external_ids", "excludes", ["map", [[_IS_OWNED, "true"]]]]
    requests["Bridge"][0]["where"] = [nobodys if daemon == SHARED else own]
    for table in _RESTLESS_TABLES:
        requests[table][0]["where"] = [own, nobodys]


def _messages(connection: socket.socket) -> Iterator[Any]:
    """They follow one another with nothing in between."""
    letters, decoder, text = codecs.getincrementaldecoder("utf-8")(), json.JSONDecoder(), ""
    while data := connection.recv(1 << 20):
        text += letters.decode(data)
        with suppress(json.JSONDecodeError):  # The rest is still to come.
            while text := text.lstrip():
                message, end = decoder.raw_decode(text)
                text = text[end:]
                yield message
