"""The `api` section of the configuration."""

import ssl
from contextvars import ContextVar
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, NoReturn

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from qos_app.config import fields
from qos_app.config.fields import HostPort, Section
from qos_app.errors import InputError
from qos_app.formats.text import MIB, read_text

_LONGEST_TOKEN = 1024

unseen_folder: ContextVar[Path | None] = ContextVar("unseen_folder", default=None)
"""One that only the controller's own process can open, so that a check takes its files on trust."""


def _is_unseen(path: Path) -> bool:
    return unseen_folder.get() in path.parents


def _token(text: str) -> str:
    """An error never shows the token, since it may reach a log."""
    token = text.strip()
    if not 0 < len(token) <= _LONGEST_TOKEN or not all("!" <= letter <= "~" for letter in token):
        raise InputError(
            f"a token must be 1 to {_LONGEST_TOKEN} ASCII characters with no spaces; "
            "`openssl rand -hex 32` makes one"
        )
    return token


def _token_in(path: Path) -> str:
    return _token(read_text(path, MIB))


def _readable(path: Path) -> Path:
    try:
        path = path.expanduser()
        if not _is_unseen(path):
            path.open("rb").close()
    except (OSError, RuntimeError) as error:
        raise ValueError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    return path


File = Annotated[Path, AfterValidator(_readable)]


class Tls(Section):
    cert: File
    key: File

    @model_validator(mode="after")
    def _is_a_pair(self) -> "Tls":
        if not (_is_unseen(self.cert) or _is_unseen(self.key)):
            self.load_into(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
        return self

    def load_into(self, context: ssl.SSLContext) -> None:
        def refuse_to_prompt() -> NoReturn:
            raise InputError(f"{self.key} has a passphrase; give a key without one")

        try:
            context.load_cert_chain(self.cert, self.key, refuse_to_prompt)
        except OSError:
            raise InputError(
                f"{self.cert} and {self.key} are not a certificate and its key in PEM form"
            ) from None


class Api(Section):
    token: Annotated[str, AfterValidator(_token)] | None = Field(default=None, repr=False)
    token_file: File | None = None
    tls: Tls | None = None
    listen: fields.Listen = HostPort("127.0.0.1", 8181)

    @field_validator("token_file")
    @classmethod
    def _holds_the_one_token(cls, path: Path, earlier: ValidationInfo) -> Path:
        if earlier.data.get("token"):
            raise ValueError("give token or token_file, not both")
        if not _is_unseen(path):
            _token_in(path)
        return path

    @field_validator("listen")
    @classmethod
    def _is_local_or_guarded(cls, listen: HostPort, earlier: ValidationInfo) -> HostPort:
        # A key that is wrong is absent here, and has had its own error.
        has_token = any(earlier.data.get(key, True) for key in ("token", "token_file"))
        if not (has_token or ip_address(listen.host).is_loopback):
            raise ValueError(
                f"{listen.host} is not a loopback address, so anyone who reaches it could change "
                "the network; set api.token or api.token_file"
            )
        return listen

    @property
    def is_local(self) -> bool:
        return ip_address(self.listen.host).is_loopback

    @property
    def url(self) -> str:
        """Where a client on this machine finds the API."""
        host, port = self.listen
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        return f"{'https' if self.tls else 'http'}://{HostPort(host, port)}"

    def secret(self) -> str | None:
        """The token, wherever it is kept."""
        return _token_in(self.token_file) if self.token_file else self.token
