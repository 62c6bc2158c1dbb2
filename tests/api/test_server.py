"""The real server, over sockets: TLS, awkward clients, and the OpenAPI document's truth."""

import json
import socket
import ssl
import subprocess
import sys
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

import pytest
import trustme


@pytest.fixture(scope="module")
def server(start_server):
    return start_server(patience=1)


def connect(server):
    return closing(HTTPConnection("127.0.0.1", server.port, timeout=20))


def status_of(connection, path, method="GET", body=None, headers=()):
    connection.request(method, path, body, dict(headers))
    response = connection.getresponse()
    response.read()
    return response.status


def test_tls_outlasts_clients_that_get_it_wrong(start_server, tmp_path):
    authority, pem = trustme.CA(), str(tmp_path / "server.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    server = start_server(token="s3cret", tls={"cert": pem, "key": pem})
    trusting = ssl.create_default_context()
    authority.configure_trust(trusting)

    def secure(context):
        return closing(HTTPSConnection("127.0.0.1", server.port, timeout=20, context=context))

    with socket.create_connection(("127.0.0.1", server.port)):  # It never says hello.
        with connect(server) as plain, pytest.raises(ConnectionError):
            status_of(plain, "/v1/health")
        with secure(ssl.create_default_context()) as wary, pytest.raises(ssl.SSLError):
            status_of(wary, "/v1/health")
        with secure(trusting) as good:
            assert status_of(good, "/metrics") == 401
            assert status_of(good, "/metrics", headers={"Authorization": "Bearer s3cret"}) == 200
    assert server.log.read_text() == ""


def test_stalled_clients_hold_nobody_up_and_are_dropped(server):
    beginnings = [
        b"",
        b"GET /v1/li",
        b"POST /v1/paths HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 9\r\n\r\n{",
        b"not HTTP\r\n\r\n",
        b"GET /openapi.json HTTP/1.1\r\n\r\n" * 400,  # More answers than the sockets hold.
    ]
    with ExitStack() as stack:
        stalled = [socket.create_connection(("127.0.0.1", server.port), 20) for _ in beginnings]
        for client, beginning in zip(stalled, beginnings, strict=True):
            stack.enter_context(client).sendall(beginning)
        assert status_of(stack.enter_context(connect(server)), "/v1/health") == 200
        for client in stalled:
            with suppress(ConnectionResetError):
                while client.recv(1 << 20):  # This times out unless the server hangs up.
                    pass
    assert server.log.read_text() == ""


@pytest.mark.parametrize("sent", [b"", b"GET /v1/li", b"GET /v1/health HTTP/1.1\r\n\r\n", "tls"])
def test_idle_connections_make_way_for_new_ones(start_server, tmp_path, sent):
    """The server would wait 30 s for them, which is longer than this client waits."""
    trusting, settings = ssl.create_default_context(), {}
    if sent == "tls":
        authority, pem = trustme.CA(), str(tmp_path / "server.pem")
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        authority.configure_trust(trusting)
        sent, settings = b"", {"tls": {"cert": pem, "key": pem}}
    server = start_server(network="empty", **settings)
    secure = closing(HTTPSConnection("127.0.0.1", server.port, timeout=20, context=trusting))
    with ExitStack() as stack:
        for _ in range(400):
            idle = socket.create_connection(("127.0.0.1", server.port), 20)
            stack.enter_context(idle).sendall(sent)
        asker = stack.enter_context(secure if settings else connect(server))
        assert status_of(asker, "/v1/health") == 200
    assert server.log.read_text() == ""


def test_a_large_body_gets_its_answer_however_it_is_sent(server):
    body = b'{"src": "10.0.0.1", "dst": "10.0.0.2"}'.ljust(1 << 20)
    for sent in (body, iter([body])):
        with connect(server) as connection:
            headers = {"Content-Type": "application/json"}
            assert status_of(connection, "/v1/paths", "POST", sent, headers) == 413


def test_an_event_is_sent_as_it_happens(server):
    with connect(server) as listener, connect(server) as asker:
        listener.request("GET", "/v1/events")
        stream = listener.getresponse()
        body, headers = (
            '{"src": "10.0.0.3", "dst": "10.0.0.5"}',
            {"Content-Type": "application/json"},
        )
        assert status_of(asker, "/v1/reservations", "POST", body, headers) == 201
        data = next(line for line in stream if line.startswith(b"data: "))
        assert json.loads(data[6:])["event"] == "admitted"


def test_schemathesis_finds_nothing(start_server, tmp_path):
    server = start_server(token="s3cret")
    command = [
        Path(sys.executable).with_name("schemathesis"),
        *("--config-file", Path(__file__).with_name("schemathesis.toml")),
        *("run", f"{server.url}/openapi.json", "--header", "Authorization: Bearer s3cret"),
        *("--checks", "all", "--max-examples", "10", "--generation-deterministic"),
    ]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert "Traceback" not in server.log.read_text()
