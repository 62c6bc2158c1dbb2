"""What both frameworks leave undone around their OpenFlow server: checks, errors and stopping."""

import logging
import signal
import ssl
from typing import Any

import eventlet
from eventlet.hubs import get_hub

from qos_app.config.fields import OLD_OPENFLOW_PORT, OPENFLOW_PORT, HostPort
from qos_app.config.listening import claim
from qos_app.errors import InputError
from qos_app.openflow import framework

__all__ = ["check_listener", "stop_on_signals"]

log = logging.getLogger("qos_app")


def check_listener() -> str:
    """Raise InputError unless the framework can listen as it was told to. Says where it will."""
    options = framework.cfg.CONF
    key, certificate, authority = options.ctl_privkey, options.ctl_cert, options.ca_certs
    has_tls = any(file is not None for file in (key, certificate, authority))
    plain_port, tls_port = options.ofp_tcp_listen_port, options.ofp_ssl_listen_port
    port, other_port = (tls_port, plain_port) if has_tls else (plain_port, tls_port)
    if has_tls:
        _check_tls(key, certificate, authority)
    if other_port and not port:
        raise InputError(
            "with TLS, name the port with --ofp-ssl-listen-port"
            if has_tls
            else "--ofp-ssl-listen-port needs --ctl-privkey and --ctl-cert"
        )
    host = options.ofp_listen_host or "0.0.0.0"
    addresses = [HostPort(host, port or OPENFLOW_PORT)]
    claim(addresses[0], "OpenFlow").close()
    if not port:
        addresses += _old_port_if_free(host)
    framework.controller.StreamServer = _Server
    where = " and ".join(map(str, addresses))
    if not has_tls:
        return where
    return f"{where}, with TLS; their certificates are {'' if authority else 'not '}checked"


def stop_on_signals() -> None:
    """Turn SIGINT and SIGTERM into a KeyboardInterrupt for the calling green thread.

    Left alone, it would hit whichever one was running, and the framework would log it and go on.
    """
    main = eventlet.getcurrent()

    def interrupt(name: str) -> None:
        log.info("stopping on %s; the switches keep their rules", name)
        main.throw(KeyboardInterrupt)

    def stop(number: int, _: object) -> None:
        for each in (signal.SIGINT, signal.SIGTERM):
            signal.signal(each, signal.SIG_DFL)  # a second one does not wait
        get_hub().schedule_call_global(0, interrupt, signal.Signals(number).name)

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)


def _old_port_if_free(host: str) -> list[HostPort]:
    """Given no port, the frameworks take the old one too, even if that means sharing it."""
    address = HostPort(host, OLD_OPENFLOW_PORT)
    try:
        claim(address, "OpenFlow").close()
    except InputError as error:
        log.warning("switches must use port %d: %s", OPENFLOW_PORT, error)
        for option in ("ofp_tcp_listen_port", "ofp_ssl_listen_port"):
            framework.cfg.CONF.set_override(option, OPENFLOW_PORT)
        return []
    return [address]


def _check_tls(key: str | None, certificate: str | None, authority: str | None) -> None:
    if key is None or certificate is None:  # the frameworks would quietly serve plain TCP
        raise InputError("OpenFlow TLS needs both a key and a certificate")

    def no_passphrase() -> str:
        raise InputError(f"{key}: the key must have no passphrase")

    for file in (key, certificate, *([] if authority is None else [authority])):
        try:
            open(file, "rb").close()
        except OSError as error:
            raise InputError(f"{file}: cannot read it: {error.strerror}") from None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, no_passphrase)
    except ssl.SSLError as error:
        raise InputError(
            f"{certificate} and {key} are not a PEM certificate and its key ({_cause(error)})"
        ) from None
    if authority is not None:
        try:
            context.load_verify_locations(authority)
        except ssl.SSLError:
            raise InputError(f"{authority}: it holds no PEM certificate") from None


class _Server(framework.hub.StreamServer):
    """Reports a failed connection, such as a refused certificate, in a line and not a traceback."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._serve = self.handle  # type: ignore[has-type]
        self.handle = self._serve_or_report

    def _serve_or_report(self, connection: Any, peer: Any) -> None:
        try:
            self._serve(connection, peer)
        except OSError as error:
            log.warning("the connection from %s failed: %s", HostPort(*peer[:2]), _cause(error))


def _cause(error: OSError) -> str:
    reason = (getattr(error, "reason", None) or "").lower().replace("_", " ")
    detail = getattr(error, "verify_message", None)
    return f"{reason}: {detail}" if detail else reason or error.strerror or str(error)
