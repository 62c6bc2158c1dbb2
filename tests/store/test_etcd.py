import json
import subprocess
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import trustme

from qos_app.config import Config
from qos_app.config.etcd import Etcd, store_place
from qos_app.config.fields import HostPort
from qos_app.store.base import StoreError, StoreUnreachableError
from qos_app.store.etcd import EtcdStore
from qos_app.store.etcd_cluster import Cluster, encoded
from qos_app.store.records import load_records
from tests.operation.processes import free_port
from tests.store.samples import RECORD, VERSION_1
from tests.store.servers import etcd_server


def put(address, name, text):
    Cluster(address).call(
        "/kv/put", {"key": encoded(f"{address.prefix}/{name}"), "value": encoded(text)}
    )


def test_one_holds_the_lease_and_the_other_learns_where_it_is(etcd_address):
    first, second = EtcdStore(etcd_address), EtcdStore(etcd_address)
    assert (first.campaign("http://first"), second.campaign("http://second")) == (True, False)
    assert (first.has_lease, second.has_lease, second.leader) == (True, False, first.leader)
    with pytest.raises(StoreError, match="does not hold the lease"):
        second.save("id", "text")
    generation = first.leader.generation
    first.close()
    assert second.campaign("http://second")
    assert second.leader.generation > generation


def test_a_leader_that_stops_renewing_is_replaced_and_can_write_no_more(etcd_address):
    old, new = EtcdStore(etcd_address), EtcdStore(etcd_address)
    assert old.campaign("http://old")
    old.save("kept", "text")
    deadline, tries = time.monotonic() + 30, 0
    while not new.campaign("http://new"):
        assert time.monotonic() < deadline
        new.wait_for_vacancy(30)
        tries += 1
    assert tries == 1, "the watch woke when the lease ran out, and not before"
    assert time.monotonic() < deadline, "it did not merely time out"
    assert not old.has_lease
    for write in (lambda: old.save("late", "text"), lambda: old.delete("kept")):
        with pytest.raises(StoreError, match="does not hold the lease"):
            write()
    assert not old.renew()
    assert new.load() == {"kept": "text"}


def test_a_write_that_turns_up_after_a_later_one_changes_nothing(etcd_address, monkeypatch):
    store, delayed = EtcdStore(etcd_address), []
    assert store.campaign("http://here")
    with monkeypatch.context() as patch:
        patch.setattr(Cluster, "call", lambda _, *call: delayed.append(call) or {"succeeded": True})
        store.save("id", "text")
    store.delete("id")
    assert not Cluster(etcd_address).call(*delayed[0]).get("succeeded")
    assert store.load() == {}


def test_a_member_that_is_down_is_passed_over_and_all_down_is_named(etcd_address):
    down = HostPort("127.0.0.1", free_port())
    assert EtcdStore(replace(etcd_address, endpoints=(down, *etcd_address.endpoints))).campaign("")
    with pytest.raises(StoreUnreachableError, match=f"{down}: .*refused"):
        EtcdStore(replace(etcd_address, endpoints=(down,))).load()


def test_version_1_opens_whole_and_a_newer_one_is_refused(etcd_address):
    put(etcd_address, "version", "1")
    put(etcd_address, f"reservations/{RECORD.id}", json.dumps(json.loads(VERSION_1.split("'")[3])))
    assert load_records(EtcdStore(etcd_address)) == [RECORD]
    put(etcd_address, "version", "2")
    with pytest.raises(StoreError, match="from a newer qos-app"):
        EtcdStore(etcd_address).campaign("http://here")


def test_tls_with_a_client_certificate_and_a_password(tmp_path):
    authority, ca, pair = trustme.CA(), tmp_path / "ca.pem", tmp_path / "pair.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pair)
    (password := tmp_path / "password").write_text("sésame\n")
    tls = {"ca": ca, "cert": pair, "key": pair}
    options = "--cert-file", pair, "--key-file", pair, "--trusted-ca-file", ca, "--client-cert-auth"
    with etcd_server(tmp_path, *options, scheme="https", verify=ca, cert=str(pair)) as port:

        def address(**etcd):
            return store_place(f"etcds://127.0.0.1:{port}", Etcd(**etcd))

        admin = Cluster(address(**tls))
        admin.call("/auth/user/add", {"name": "root", "password": "sésame"}, is_long=True)
        admin.call("/auth/role/add", {"name": "root"})
        admin.call("/auth/user/grant", {"user": "root", "role": "root"})
        admin.call("/auth/enable", {})
        store = EtcdStore(address(**tls, user="root", password_file=password))
        assert store.campaign("http://here")
        store._cluster._members[0].token = "expired.1"
        store.save("id", "text")
        assert store.renew()
        password.write_text("wrong")
        for refused, cause in [
            (address(**tls, user="root", password_file=password), "authentication failed"),
            (address(cert=pair, key=pair), "certificate verify failed"),
            (address(ca=ca), "etcd is unreachable"),
        ]:
            with pytest.raises(StoreError, match=cause):
                EtcdStore(refused).load()


def test_a_full_quota_is_named_and_loses_nothing(tmp_path):
    with etcd_server(tmp_path, "--quota-backend-bytes", "200000") as port:
        address = store_place(f"etcd://127.0.0.1:{port}", Etcd())
        store = EtcdStore(address)
        assert store.campaign("http://here")
        store.save("kept", "text")
        with pytest.raises(StoreError, match=r"quota is full; compact"):
            store.save("big", "x" * 300_000)
        assert store.renew()
        assert store.load()["kept"] == "text"
        store.close()
        with pytest.raises(StoreError, match=r"quota is full; compact"):
            EtcdStore(address).campaign("http://other")


def test_a_gateway_that_is_off_is_named(tmp_path):
    if "3.3." in subprocess.run(["etcd", "--version"], capture_output=True, text=True).stdout:
        pytest.skip("the gateway of etcd 3.3 is always on")
    with etcd_server(tmp_path, "--enable-grpc-gateway=false") as port:
        store = EtcdStore(store_place(f"etcd://127.0.0.1:{port}", Etcd()))
        with pytest.raises(StoreError, match="gateway is off; set `enable-grpc-gateway: true`"):
            store.campaign("http://here")


@pytest.mark.parametrize(
    ("version", "outcome"),
    [
        ('{"etcdserver":"3.2.26"}', "it is etcd 3.2, and 3.3 or newer is needed"),
        ('{"etcdserver":"3.3.25"}', "asked /v3beta/kv/txn"),
        ('{"etcdserver":"3.10.0-rc.1"}', "asked /v3/kv/txn"),
        ("<html>", "it does not answer as etcd's client port does"),
    ],
)
def test_each_version_is_asked_where_its_gateway_is(version, outcome):
    class Member(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(f"HTTP/1.0 200 OK\r\n\r\n{version}".encode())

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.wfile.write(f"HTTP/1.0 400 Bad Request\r\n\r\nasked {self.path}".encode())

    with HTTPServer(("127.0.0.1", 0), Member) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with pytest.raises(StoreError, match=outcome):
            EtcdStore(store_place(f"etcd://127.0.0.1:{server.server_port}", Etcd())).load()
        server.shutdown()


def test_an_address_names_several_members_and_never_shows_its_password():
    address = Config(store="etcd://me:p%40ss@one, [::1]:1234/lab/").store_place()
    assert (address.user, address.password) == ("me", "p@ss")
    assert str(address) == "etcd://one:2379,[::1]:1234/lab"
    assert "p@ss" not in repr(address)


@pytest.mark.parametrize("store", ["redis://one", "etcd://", "etcd://one:port", "etcd://one,"])
def test_a_bad_address_shows_a_good_one(store):
    with pytest.raises(ValueError, match=r"etcd://10\.0\.0\.1:2379"):
        Config(store=store)
