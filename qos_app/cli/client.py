"""A client of the REST API. It follows no redirect and knows no proxy, so a token cannot stray."""

import http.client
import json
import re
import shlex
import ssl
from collections.abc import Mapping
from contextlib import closing, suppress
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

import click

from qos_app.cli.display import print_warnings, printable
from qos_app.cli.names import SwitchNames
from qos_app.errors import InputError

TOKEN_VARIABLE = "QOS_APP_TOKEN"
_CONNECT_SECONDS = 5.0
_ANSWER_SECONDS = 120.0  # the first use of an algorithm compiles it


class RefusedError(click.ClickException):
    """The controller understood, and said no."""

    def __init__(self, message: str, problem: Mapping[str, Any]) -> None:
        super().__init__(message)
        self.problem = problem


class NoControllerError(click.ClickException):
    exit_code = 3


class AnswerLostError(NoControllerError):
    """The request was sent, so it may have been carried out."""


class Client:
    def __init__(self, url: str, token: str | None, tls: ssl.SSLContext | None = None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            parts = urlsplit(self.url)
            host, port = parts.hostname or "", parts.port
            host.encode("idna")
            if parts.scheme not in ("http", "https") or parts.username is not None or not host:
                raise ValueError
            if parts.query or parts.fragment or not re.fullmatch("[!-~]+", self.url):
                raise ValueError
        except ValueError:
            raise InputError(
                f"the API's address must be a URL such as http://127.0.0.1:8181, not {url!r}"
            ) from None
        if token is not None and not re.fullmatch("[!-~]+", token):
            raise InputError("a token is one word of printable ASCII")
        self._is_stale = False
        self._tls = (tls or ssl.create_default_context()) if parts.scheme == "https" else None
        self._address = host, port or (443 if self._tls else 80)
        self._prefix = parts.path
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.patience = _ANSWER_SECONDS

    def identify(self) -> None:
        """Fail unless a controller answers, before a token is sent to a mistaken port."""
        anonymous = Client(self.url, None, self._tls)
        anonymous.patience = self.patience
        with suppress(RefusedError):
            health = anonymous.get("/v1/health")
            if isinstance(health, dict) and {"status", "role"} <= health.keys():
                return
        raise self._stranger()

    def get(self, path: str) -> Any:
        return self.request("GET", path)

    def switch_names(self) -> SwitchNames:
        return SwitchNames(self.get("/v1/switches"))

    def request(
        self, method: str, path: str, body: object = None, headers: Mapping[str, str] = {}
    ) -> Any:
        content = None if body is None else json.dumps(body)
        kind = {} if body is None else {"Content-Type": "application/json"}
        with closing(self._connect()) as connection:
            try:
                connection.request(
                    method, self._prefix + path, content, {**self._headers, **kind, **headers}
                )
                response = connection.getresponse()
                data = response.read()
            except (OSError, http.client.HTTPException) as error:
                advice = "" if self._tls else "; if its API has TLS, use https://"
                raise AnswerLostError(
                    f"{self.url} took the connection but gave no answer ({_cause(error)}){advice}"
                ) from None
        if response.status == HTTPStatus.NO_CONTENT:
            return None
        try:
            answer = json.loads(data)
        except ValueError:
            raise self._stranger(f" (HTTP {response.status})") from None
        if response.status >= HTTPStatus.MULTIPLE_CHOICES:
            raise self._failure(response, answer)
        if path != "/v1/health":  # which is never stale, and is also how we find a controller
            self._note_staleness(response.getheader("X-Stale") == "true")
        return answer

    def _note_staleness(self, is_stale: bool) -> None:
        if is_stale and not self._is_stale:
            print_warnings([f"{self.url} is cut off from its store, so its answers may be stale"])
        self._is_stale = is_stale

    def _connect(self) -> http.client.HTTPConnection:
        timeout = min(_CONNECT_SECONDS, self.patience)
        connection = (
            http.client.HTTPSConnection(*self._address, timeout=timeout, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(*self._address, timeout=timeout)
        )
        try:
            connection.connect()
        except ssl.SSLCertVerificationError as error:
            raise NoControllerError(
                f"the certificate of {self.url} is not trusted ({error.verify_message}); "
                "name its authority with --ca-file"
            ) from None
        except ssl.SSLError as error:
            raise NoControllerError(
                f"no TLS at {self.url} ({error.reason}); if its API has none, use http://"
            ) from None
        except OSError as error:
            raise NoControllerError(
                f"no controller answers at {self.url} ({_cause(error)}).\n"
                "Start one with `qos-app run`, or name yours with --api URL or --config FILE."
            ) from None
        connection.sock.settimeout(self.patience)
        return connection

    def _failure(self, response: http.client.HTTPResponse, problem: Any) -> Exception:
        if not isinstance(problem, dict) or not {"detail", "title"} <= problem.keys():
            return self._stranger(f" (HTTP {response.status})")
        detail = printable(problem["detail"])
        if response.status == HTTPStatus.UNAUTHORIZED:
            trouble = "did not accept the token" if self._headers else "needs a token"
            return InputError(
                f"{self.url} {trouble}; give it in ${TOKEN_VARIABLE}, --token-file or --config"
            )
        if response.status == HTTPStatus.TEMPORARY_REDIRECT:
            active = shlex.quote(printable(problem.get("active") or "URL"))
            return NoControllerError(f"{self.url} is a standby; ask the active one: --api {active}")
        if response.status in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):
            return RefusedError(detail, problem)
        if response.status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            return NoControllerError(f"the controller at {self.url} cannot do it now: {detail}")
        return InputError(detail)

    def _stranger(self, sign: str = "") -> NoControllerError:
        return NoControllerError(f"what answers at {self.url} is not a qos-app controller{sign}")


def _cause(error: Exception) -> str:
    return printable(getattr(error, "strerror", None) or error)
