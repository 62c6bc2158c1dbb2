"""Stores that already hold many reservations, as the first release would have written them."""

import json
import random
import shutil
import sqlite3
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache
from itertools import islice, pairwise
from pathlib import Path

import networkx as nx

from benchmarks.controller.load.hosts import Flow, Host
from benchmarks.controller.load.network import BenchmarkError, Network
from benchmarks.controller.load.switch import Port
from benchmarks.controller.process import free_ports
from qos_app.config.etcd import Etcd, EtcdAddress, store_place
from qos_app.emulation import linux
from qos_app.store.base import StoreError
from qos_app.store.etcd_cluster import Cluster, encoded
from qos_app.store.sqlite import SqliteStore

_FIRST_PORT = 10_000
_PUTS_AT_ONCE = 100


def reserved_flows(network: Network, count: int) -> list[Flow]:
    """Between random hosts, each with a port of its own."""
    choose = random.Random(0).sample
    pairs = (choose(network.hosts, 2) for _ in range(count))
    return [
        Flow(src, dst, _FIRST_PORT + number // 10_000, _FIRST_PORT + number % 10_000)
        for number, (src, dst) in enumerate(pairs)
    ]


def texts_of(network: Network, flows: list[Flow]) -> dict[str, str]:
    """A reservation of 10 kbit/s and 150 ms for each flow, on a path of the fewest hops."""
    graph = nx.DiGraph()
    for link in network.links:
        for near, far in link, link[::-1]:
            graph.add_edge(near.switch.dpid, far.switch.dpid, ends=[_at(near), _at(far)])

    @cache
    def path(src: int, dst: int) -> list[object]:
        return [graph.edges[hop]["ends"] for hop in pairwise(nx.shortest_path(graph, src, dst))]

    def text(flow: Flow) -> str:
        return json.dumps(
            {
                "format": 1,
                "idempotency_key": None,
                "src": _end(flow.src),
                "dst": _end(flow.dst),
                "protocol": 17,
                "src_ports": [flow.src_port] * 2,
                "dst_ports": [flow.dst_port] * 2,
                "dscp": None,
                "bandwidth_mbps": 0.01,
                "limits": {"delay_ms": 150.0},
                "algorithm": "hmpr",
                "minimize": None,
                "parameters": {},
                "protect": False,
                "path": path(flow.src.port.switch.dpid, flow.dst.port.switch.dpid),
                "backup": None,
                "booked": True,
            }
        )

    bits = random.Random(0).getrandbits
    return {f"{bits(48):012x}": text(flow) for flow in flows}


def _at(port: Port) -> list[int]:
    return [port.switch.dpid, port.number]


def _end(host: Host) -> dict[str, object]:
    return {"address": f"{host.address}/32", "mac": host.mac.hex(":"), "at": _at(host.port)}


@contextmanager
def sqlite_with(texts: dict[str, str]) -> Iterator[str]:
    """Yields the configuration's `store`."""
    with tempfile.TemporaryDirectory(prefix="qos-benchmark-") as folder:
        SqliteStore(path := Path(folder, "state.db")).close()
        with closing(sqlite3.connect(path)) as db, db:
            db.executemany("INSERT INTO reservations VALUES (?, ?)", texts.items())
        yield str(path)


@contextmanager
def etcd_with(texts: dict[str, str]) -> Iterator[str]:
    """One member on loopback. Yields the configuration's `store`."""
    if not shutil.which("etcd"):
        raise BenchmarkError("etcd is missing; sudo apt-get install etcd-server")
    client, peer = (f"http://127.0.0.1:{port}" for port in free_ports())
    url = client.replace("http", "etcd")
    with tempfile.TemporaryDirectory(prefix="qos-benchmark-") as folder:
        command = [
            "etcd", "--data-dir", folder, "--name", "one", "--initial-cluster", f"one={peer}",
            "--listen-client-urls", client, "--advertise-client-urls", client,
            "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
        ]  # fmt: skip
        etcd = subprocess.Popen(
            command, stderr=subprocess.DEVNULL, preexec_fn=linux.die_with_parent
        )
        try:
            address = store_place(url, Etcd())
            assert isinstance(address, EtcdAddress)
            _fill(Cluster(address), address.prefix, texts)
            yield url
        finally:
            linux.end(etcd)


def _fill(cluster: Cluster, prefix: str, texts: dict[str, str]) -> None:
    for _ in range(100):
        with suppress(StoreError):
            cluster.call("/kv/range", {"key": encoded(prefix)})
            break
        time.sleep(0.1)
    puts = (
        {"request_put": {"key": encoded(f"{prefix}/reservations/{key}"), "value": encoded(text)}}
        for key, text in texts.items()
    )
    while some := list(islice(puts, _PUTS_AT_ONCE)):
        cluster.call("/kv/txn", {"success": some}, is_long=True)
