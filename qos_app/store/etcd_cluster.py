"""An etcd cluster through its HTTP gateway: whichever member answers."""

import json
import re
from base64 import b64encode
from dataclasses import dataclass, field
from typing import Any

import requests

from qos_app.config.etcd import EtcdAddress
from qos_app.config.fields import HostPort
from qos_app.store.base import StoreUnreachableError

Json = dict[str, Any]

_ANSWER_TIME = 1.0
_LONG_ANSWER_TIME = 10.0
_OLDEST = 3, 3
_ADVICE = {
    "database space exceeded": (
        "etcd's quota is full; compact and defragment it, and then run `etcdctl alarm disarm`"
    ),
    "404 page not found": (
        "etcd's HTTP gateway is off; set `enable-grpc-gateway: true` in its configuration file"
    ),
}


def encoded(text: str) -> str:
    return b64encode(text.encode()).decode()


class _RefusalError(OSError):
    """The member answered, but not as it was asked to."""


@dataclass
class _Member:
    at: HostPort
    url: str
    session: requests.Session
    gateway: str | None = None
    """The URL of its calls, which depends on its version."""
    token: str | None = field(default=None, repr=False)


class Cluster:
    def __init__(self, address: EtcdAddress) -> None:
        self._address = address
        self._members = [self._member(at) for at in address.endpoints]

    def call(self, path: str, body: Json, *, is_long: bool = False) -> Json:
        """Try each member in turn. A member that failed us may still carry the call out."""
        causes = []
        for member in list(self._members):
            try:
                return self._post(
                    member, path, body, _LONG_ANSWER_TIME if is_long else _ANSWER_TIME
                )
            except (OSError, ValueError) as error:
                causes.append(f"{member.at}: {_cause_of(error)}")
                member.gateway = None  # it may come back as another version
                self._members.remove(member)
                self._members.append(member)
        known = [
            (text, cause) for cause in causes for sign, text in _ADVICE.items() if sign in cause
        ]
        trouble, cause = known[0] if known else ("etcd is unreachable or refuses us", causes[-1])
        raise StoreUnreachableError(f"{self._address}: {trouble} ({cause})")

    def wait_for_change(self, key: str, after_revision: int, timeout: float) -> None:
        """Return when the key changes, or sooner if the watch cannot be kept up."""
        member = self._members[0]
        body: Json = {"create_request": {"key": encoded(key), "start_revision": after_revision + 1}}
        try:
            with member.session.post(
                _url(member, "/watch"),
                json=body,
                headers=_headers(member),
                stream=True,
                timeout=timeout,
            ) as reply:
                # A message is a chunk. Only since 3.4 does a newline follow it.
                for chunk in reply.iter_content(None):
                    if chunk.strip() and not json.loads(chunk).get("result", {}).get("created"):
                        return
        except (OSError, ValueError):
            return

    def _member(self, at: HostPort) -> _Member:
        address, session = self._address, requests.Session()
        session.trust_env = False  # a proxy is for the internet, not for our own store
        session.verify = str(address.ca) if address.ca else True
        session.cert = (str(address.cert), str(address.key)) if address.cert else None
        protocol = "https" if address.uses_tls else "http"
        return _Member(at, f"{protocol}://{at}", session)

    def _post(self, member: _Member, path: str, body: Json, timeout: float) -> Json:
        def post(path: str, body: Json) -> Json:
            url = _url(member, path)
            reply = member.session.post(url, json=body, headers=_headers(member), timeout=timeout)
            if not reply.ok:
                raise _RefusalError(reply.text or reply.reason)
            answer: Json = reply.json()
            # A streamed call fails inside a successful reply.
            if "error" in answer:
                raise _RefusalError(json.dumps(answer["error"]))
            return answer

        if self._address.user is None:
            return post(path, body)
        try:
            if member.token:
                return post(path, body)
        except _RefusalError as error:
            if "auth" not in _cause_of(error):
                raise
        member.token = None
        credentials = {"name": self._address.user, "password": self._address.password}
        member.token = post("/auth/authenticate", credentials)["token"]
        return post(path, body)


def _url(member: _Member, path: str) -> str:
    if member.gateway is None:
        said = member.session.get(f"{member.url}/version", timeout=_ANSWER_TIME).text
        if (found := re.search(r'"etcdserver": *"(\d+)\.(\d+)', said)) is None:
            raise ValueError(f"it does not answer as etcd's client port does: {said[:80]!r}")
        if (version := (int(found[1]), int(found[2]))) < _OLDEST:
            raise ValueError(f"it is etcd {found[1]}.{found[2]}, and 3.3 or newer is needed")
        member.gateway = member.url + ("/v3beta" if version == _OLDEST else "/v3")
    return member.gateway + path


def _headers(member: _Member) -> dict[str, str]:
    return {"Authorization": member.token} if member.token else {}


def _cause_of(error: BaseException) -> str:
    """The root cause, without the layers that the libraries wrap it in."""
    while error.__cause__ or error.__context__:
        error = error.__cause__ or error.__context__ or error
    text = str(error) or type(error).__name__
    try:
        said = json.loads(text)
        return str(said.get("message") or said["error"])  # 3.3 has only the second
    except (ValueError, LookupError, AttributeError):
        return " ".join(text.split())[:200]
