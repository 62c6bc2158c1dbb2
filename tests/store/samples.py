"""A reservation, and the stores that earlier releases wrote for it."""

from ipaddress import ip_network

from qos_app.control.common.match import Selector
from qos_app.control.common.settings import Demands
from qos_app.control.flows.records import ReservationRecord
from qos_app.control.network.topology import Endpoint, LinkKey

RECORD = ReservationRecord(
    "0123456789ab",
    "key ✓",
    Selector(ip_network("fd00::1"), ip_network("fd00::2"), 17, range(1), range(7000, 7004), 46),
    Demands(6.5, 20.0, 5.0, 0.005, 4, "bkeb", "hops", (("k", 3),), protect=True),
    1,
    2,
    Endpoint(1, 1),
    Endpoint(2**64 - 1, 1),
    (LinkKey(Endpoint(1, 2), Endpoint(2**64 - 1, 2)),),
    (LinkKey(Endpoint(1, 3), Endpoint(2**64 - 1, 3)),),
    is_booked=True,
)
# A store as version 1 wrote it. Every later release must read this, so never change it.
VERSION_1 = r"""
PRAGMA application_id = 1366250337;
PRAGMA user_version = 1;
CREATE TABLE reservations (id TEXT PRIMARY KEY NOT NULL, record TEXT NOT NULL);
INSERT INTO reservations VALUES ('0123456789ab', '{"format": 1, "idempotency_key": "key \u2713",
 "src": {"address": "fd00::1/128", "mac": "00:00:00:00:00:01", "at": [1, 1]},
 "dst": {"address": "fd00::2/128", "mac": "00:00:00:00:00:02", "at": [18446744073709551615, 1]},
 "protocol": 17, "src_ports": [0, 0], "dst_ports": [7000, 7003], "dscp": 46, "bandwidth_mbps": 6.5,
 "limits": {"delay_ms": 20.0, "jitter_ms": 5.0, "loss": 0.005, "hops": 4}, "algorithm": "bkeb",
 "minimize": "hops", "parameters": {"k": 3}, "protect": true,
 "path": [[[1, 2], [18446744073709551615, 2]]], "backup": [[[1, 3], [18446744073709551615, 3]]],
 "booked": true}');
"""
# The same reservation in VLAN 10, as format 2 was first written. Never change it either.
FORMAT_2 = r"""{"format": 2, "idempotency_key": "key \u2713",
 "src": {"address": "fd00::1/128", "mac": "00:00:00:00:00:01", "at": [1, 1]},
 "dst": {"address": "fd00::2/128", "mac": "00:00:00:00:00:02", "at": [18446744073709551615, 1]},
 "protocol": 17, "src_ports": [0, 0], "dst_ports": [7000, 7003], "dscp": 46, "bandwidth_mbps": 6.5,
 "limits": {"delay_ms": 20.0, "jitter_ms": 5.0, "loss": 0.005, "hops": 4}, "algorithm": "bkeb",
 "minimize": "hops", "parameters": {"k": 3}, "protect": true,
 "path": [[[1, 2], [18446744073709551615, 2]]], "backup": [[[1, 3], [18446744073709551615, 3]]],
 "booked": true, "vlan": 10, "hosts_vlan": 10}"""
# The same reservation by way of a router, as format 3 was first written. Never change it either.
FORMAT_3 = r"""{"format": 3, "idempotency_key": "key \u2713",
 "src": {"address": "fd00::1/128", "mac": "00:00:00:00:00:01", "at": [1, 1]},
 "dst": {"address": "fd00::2/128", "mac": "00:00:00:00:00:02", "at": [18446744073709551615, 1]},
 "protocol": 17, "src_ports": [0, 0], "dst_ports": [7000, 7003], "dscp": 46, "bandwidth_mbps": 6.5,
 "limits": {"delay_ms": 20.0, "jitter_ms": 5.0, "loss": 0.005, "hops": 4}, "algorithm": "bkeb",
 "minimize": "hops", "parameters": {"k": 3}, "protect": true,
 "path": [[[1, 2], [18446744073709551615, 2]]], "backup": [[[1, 3], [18446744073709551615, 3]]],
 "booked": true, "routers": [{"enters": [1, 4], "leaves": [1, 5], "src_mac": "00:00:00:00:00:03",
 "dst_mac": "00:00:00:00:00:04", "tag": 4116}]}"""
