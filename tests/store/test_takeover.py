"""Taking over an etcd store: a large one, one from a newer release, and one that is then lost."""

import json
import time
from contextlib import ExitStack, closing

import eventlet
import pytest
import requests
from click.testing import CliRunner

from qos_app.cli.status import status
from qos_app.config.etcd import Etcd, store_place
from qos_app.emulation import wait_for
from qos_app.store import etcd
from qos_app.store.base import UnreadableRecordError
from qos_app.store.election import Election
from qos_app.store.etcd import LEASE_SECONDS, EtcdStore
from qos_app.store.loading import load_in_turns
from qos_app.store.records import FORMAT, to_text
from tests.operation.processes import Running
from tests.store.samples import RECORD
from tests.store.servers import etcd_server

NEWER = json.dumps({"format": FORMAT + 1})


def fill(address, texts):
    with closing(EtcdStore(address)) as store:
        assert store.campaign("")
        for key, text in texts.items():
            store.delete(key) if text is None else store.save(key, text)


def reservations(count):
    """Their ids are not in the order of their age."""
    sample = {**json.loads(to_text(RECORD)), "idempotency_key": None, "algorithm": "hmpr"}
    sample |= {"parameters": {}, "minimize": None}
    return {f"r{n * 7 % count}": json.dumps({**sample, "dst_ports": [n, n]}) for n in range(count)}


def get(controller, path):
    with requests.Session() as session:
        session.trust_env = False
        return session.get(f"http://{controller.api['listen']}{path}", timeout=30)


def test_pages_show_one_moment_in_the_first_order(etcd_address, monkeypatch):
    fill(etcd_address, texts := reservations(10))
    monkeypatch.setattr(etcd, "_RECORDS_PER_PAGE", 3)
    pauses = []

    def change_it():
        pauses.append(fill(etcd_address, {"r9": None, "z": "late"}))

    assert list(EtcdStore(etcd_address).load(change_it).items()) == list(texts.items())
    assert len(pauses) == 3


def test_the_lease_is_renewed_while_a_takeover_outlasts_it(etcd_address):
    fill(etcd_address, reservations(40))
    store, generations, restored = EtcdStore(etcd_address), [], []

    def restore_slowly(record):
        time.sleep((LEASE_SECONDS + 1) / 40)
        restored.append(record)

    def take_over(generation):
        generations.append(generation)
        load_in_turns(store, restore_slowly)

    election = Election(store, "http://here", take_over, generations.append)
    election.begin()
    assert len(restored) < 40, "the API does not wait for a large store"
    with eventlet.Timeout(60):
        while len(restored) < 40:
            eventlet.sleep(0.1)
    assert (len(generations), store.has_lease) == (1, True)
    assert not EtcdStore(etcd_address).campaign("http://other")
    election.resign()


def test_a_record_that_the_controller_chokes_on_is_named(etcd_address):
    fill(etcd_address, reservations(1))
    with pytest.raises(UnreadableRecordError, match="reservation 'r0' is damaged"):
        load_in_turns(EtcdStore(etcd_address), lambda record: 1 / 0)


def test_a_standby_says_that_it_is_older_than_the_active_one(etcd_address, monkeypatch):
    with closing(EtcdStore(etcd_address)) as active:
        assert active.campaign("http://active")
        election = Election(EtcdStore(etcd_address), "http://here", pytest.fail, lambda _: None)
        election.begin()
        assert election.handicap is None
        monkeypatch.setattr("qos_app.store.election.FORMAT", FORMAT - 1)
        assert "upgrade this one" in election.handicap
        election.resign()


def test_a_controller_waits_out_a_newer_record_then_leads_and_says_when_it_is_cut_off(tmp_path):
    def health(**wanted):
        def answer():
            said = get(controller, "/v1/health").json()
            return said if wanted.items() <= said.items() else None

        return wait_for(answer, f"health to say {wanted}", 30)

    with ExitStack() as servers, ExitStack() as controllers:
        url = f"etcd://127.0.0.1:{servers.enter_context(etcd_server(tmp_path))}"
        address, texts = store_place(url, Etcd()), {**reservations(50), "new": NEWER}
        fill(address, texts)
        controller = controllers.enter_context(Running(tmp_path, store=url)).ready()
        said = health(status="degraded", role="standby")
        assert f"'new' has format {FORMAT + 1}, from a newer qos-app" in said["reason"]
        assert get(controller, "/v1/reservations").status_code == 503
        with closing(EtcdStore(address)) as newer:
            assert newer.campaign("http://newer"), "the lease is left to one that can read it all"
            assert newer.load() == texts
            health(active="http://newer")
            newer.delete("new")

        health(status="ok", role="active", stale=False)
        listed = get(controller, "/v1/reservations")
        assert [item["id"] for item in listed.json()] == list(texts)[:-1]
        assert "X-Stale" not in listed.headers
        assert len(controller.lines()) < 20

        servers.close()
        health(status="degraded", role="standby", stale=True)
        listed = get(controller, "/v1/reservations")
        assert (len(listed.json()), listed.headers["X-Stale"]) == (50, "true")
        shown = CliRunner().invoke(status, ["--api", controller.api["listen"]])
        assert shown.output.count("may be stale") == 1
