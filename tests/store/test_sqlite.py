import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from qos_app.control.common.settings import Demands
from qos_app.store.base import StoreError
from qos_app.store.records import FORMAT, load_records, to_text
from qos_app.store.sqlite import SqliteStore
from tests.store.samples import RECORD, VERSION_1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.db"


def execute(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def read(path):
    with closing(SqliteStore(path)) as store:
        return load_records(store)


def test_version_1_opens_whole(path):
    execute(path, VERSION_1)
    assert read(path) == [RECORD]


@pytest.mark.parametrize("links", [None, (), RECORD.path])
def test_a_record_comes_back_as_it_was_saved(path, links):
    record = replace(RECORD, path=links, backup=None, idempotency_key=None, demands=Demands())
    with closing(SqliteStore(path)) as store:
        store.save(record.id, to_text(record))
    assert read(path) == [record]


def zero_a_page(path):
    data = path.read_bytes()
    path.write_bytes(data[:4096] + bytes(4096) + data[8192:])


def set_record(path, text):
    execute(path, f"UPDATE reservations SET record = '{text}'")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.write_bytes(b"not a database" * 100), "not a database"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "malformed"),
        (zero_a_page, "malformed"),
        (lambda path: execute(path, "PRAGMA user_version = 2"), "from a newer qos-app"),
        (lambda path: execute(path, "PRAGMA application_id = 7"), "another program's"),
        (lambda path: set_record(path, "{"), "reservation '0123456789ab' is damaged"),
        (lambda path: set_record(path, json.dumps({"format": FORMAT + 1})), "from a newer qos-app"),
    ],
)
def test_a_store_that_cannot_be_read_is_refused_and_left_as_it_is(path, damage, cause):
    execute(path, VERSION_1)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=cause) as refusal:
        read(path)
    assert str(path) in str(refusal.value)
    assert path.read_bytes() == before


def test_a_file_has_one_controller_at_a_time(path):
    read(path)
    with closing(SqliteStore(path)), pytest.raises(StoreError, match="another controller"):
        SqliteStore(path)
    assert read(path) == []


def test_a_full_disk_loses_nothing_and_is_forgotten_once_there_is_room(path):
    execute(path, VERSION_1)
    with closing(SqliteStore(path)) as store:
        store._db.execute("PRAGMA max_page_count = 3")
        with pytest.raises(StoreError, match="full; free some space"):
            store.save("big", "x" * 10_000)
        assert load_records(store) == [RECORD]
        store._db.execute("PRAGMA max_page_count = 100")
        store.save("big", "x" * 10_000)
        assert list(store.load()) == [RECORD.id, "big"]
