import json
from dataclasses import replace

from qos_app.control.network.topology import Endpoint
from qos_app.control.pipeline.placement import Router
from qos_app.store.records import read_records, to_text
from tests.store.samples import FORMAT_2, FORMAT_3, RECORD


def test_a_record_that_names_a_vlan_is_of_format_2():
    record = replace(RECORD, selector=replace(RECORD.selector, vlan=10), hosts_vlan=10)
    assert read_records({RECORD.id: FORMAT_2}, "sample") == [record]
    assert json.loads(to_text(record)) == json.loads(FORMAT_2)


def test_a_record_with_a_router_is_of_format_3():
    record = replace(RECORD, routers=(Router(Endpoint(1, 4), Endpoint(1, 5), 3, 4, 4116),))
    assert read_records({RECORD.id: FORMAT_3}, "sample") == [record]
    assert json.loads(to_text(record)) == json.loads(FORMAT_3)


def test_any_other_record_stays_of_format_1():
    for record in RECORD, replace(RECORD, hosts_vlan=10):
        assert json.loads(to_text(record))["format"] == 1
        assert read_records({RECORD.id: to_text(record)}, "sample") == [record]
