"""Mininet's rules for names: a switch's number is its dpid, and hosts count up from 10.0.0.1."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv4Network
from itertools import count

from qos_app.formats.draft import Draft, DraftLink, tidy
from qos_app.formats.text import list_some
from qos_app.formats.topology import TopologyHost, TopologyLink

HOST_NAME = re.compile(r"(h|host)\d+", re.IGNORECASE)
SWITCH_NAME = re.compile(r"s\d+")
USUAL_SUBNET = IPv4Network("10.0.0.0/8")

_UNLIMITED_MBPS = 1000.0
_HIGHEST_DPID = (1 << 64) - 1


@dataclass(frozen=True)
class Addresses:
    """Those that a file gives a host."""

    ip: IPv4Interface | None = None
    mac: str | None = None


def natural_order(name: str) -> list[str | int]:
    """A key by which h2 comes before h10."""
    parts = re.split(r"([0-9]{1,30})", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def mac_number(number: int) -> str:
    return number.to_bytes(6, "big").hex(":")


def keep_names(draft: Draft) -> None:
    """Take the nodes named like h1 for hosts, and give the others the dpids in their names."""
    hosts = [node_id for node_id in draft.nodes if HOST_NAME.fullmatch(_name(node_id, draft))]
    if hosts:
        attach_hosts(dict.fromkeys(hosts, Addresses()), draft)
    give_dpids(draft)


def attach_hosts(hosts: Mapping[str, Addresses], draft: Draft) -> None:
    """Turn these nodes into hosts of the switches that they are linked to, which get no others."""
    links: dict[str, list[DraftLink]] = defaultdict(list)
    for link in draft.links:
        for end in {link.src, link.dst} & hosts.keys():
            links[end].append(link)
    draft.links = [link for link in draft.links if not {link.src, link.dst} & hosts.keys()]
    for node in draft.nodes.values():
        node.hosts = 0

    in_order = sorted(hosts, key=lambda host: natural_order(_name(host, draft)))
    switch_of: dict[str, str] = {}
    for number, host in enumerate(in_order, 1):
        name, given = _name(host, draft), hosts[host]
        if not links[host]:
            draft.warn(f"left out the host {name!r}, which has no link")
            continue
        link = _only_link(host, links[host], hosts, draft)
        side = 1 if link.src == host else 0
        switch_of[host] = switch = (link.src, link.dst)[side]
        draft.nodes[switch].hosts += 1
        draft.nodes[switch].named_hosts.append(
            TopologyHost(
                name,
                str(given.ip or f"{USUAL_SUBNET[number]}/{USUAL_SUBNET.prefixlen}"),
                given.mac or mac_number(number),
                link.ports[side] if link.ports else None,
                _shaped(link, name, _name(switch, draft)),
            )
        )
    for host in hosts:
        del draft.nodes[host]
    _refuse_shared_addresses((h for node in draft.nodes.values() for h in node.named_hosts), draft)
    demands, draft.demands = draft.demands, {}
    for (src, dst), mbps in demands.items():
        ends = switch_of.get(src, src), switch_of.get(dst, dst)
        if ends[0] != ends[1] and all(end in draft.nodes for end in ends):
            draft.add_demand(draft.source, *ends, mbps)


def give_dpids(draft: Draft) -> None:
    """A switch with no dpid gets the first number in its name or, failing that, a free one."""
    owners: dict[int, str] = {}
    for node_id, node in draft.nodes.items():
        if node.dpid is not None and owners.setdefault(node.dpid, node_id) != node_id:
            both = f"{owners[node.dpid]!r} and {node_id!r}"
            raise draft.error(node.place, f"{both} have the same dpid, {node.dpid:#x}")
    clashes = []
    for node_id, node in draft.nodes.items():
        number = re.search(r"[0-9]{1,30}", _name(node_id, draft))
        if node.dpid is None and number:
            if 0 < int(number[0]) <= _HIGHEST_DPID and int(number[0]) not in owners:
                node.dpid = int(number[0])
                owners[node.dpid] = node_id
            else:
                clashes.append(node_id)
    free = (dpid for dpid in count(1) if dpid not in owners)
    for node in draft.nodes.values():
        node.dpid = node.dpid or next(free)
    if clashes:
        given = [f"{_name(each, draft)!r} is {draft.nodes[each].dpid}" for each in clashes]
        draft.warn(f"a dpid cannot be 0 or another switch's, so {list_some(given)}")


def _name(node_id: str, draft: Draft) -> str:
    return tidy(draft.nodes[node_id].label or "") or node_id


def _only_link(
    host: str, links: list[DraftLink], hosts: Mapping[str, Addresses], draft: Draft
) -> DraftLink:
    neighbours = {end for link in links for end in (link.src, link.dst)} - {host}
    directions = sum(1 if link.one_way else 2 for link in links)
    if len(neighbours) != 1 or directions > 2 or neighbours & hosts.keys():
        listed = list_some(sorted(repr(_name(each, draft)) for each in neighbours or {host}))
        raise draft.error(
            links[-1].place,
            f"a host needs exactly one link, to a switch, but {_name(host, draft)!r} has "
            f"{len(links)}, to {listed}",
        )
    return links[0]


def _shaped(link: DraftLink, host: str, switch: str) -> TopologyLink | None:
    values = link.values
    if not any(map(values.get, ("capacity_mbps", "delay_ms", "jitter_ms", "loss"))):
        return None
    return TopologyLink(
        host,
        switch,
        values.get("capacity_mbps") or _UNLIMITED_MBPS,
        values.get("delay_ms", 0.0),
        values.get("jitter_ms", 0.0),
        values.get("loss", 0.0),
        queue_frames=link.queue_frames,
    )


def _refuse_shared_addresses(hosts: Iterable[TopologyHost], draft: Draft) -> None:
    owners: dict[str, str] = {}
    for host in hosts:
        for address in (host.ip.partition("/")[0], host.mac):
            if owners.setdefault(address, host.name) != host.name:
                both = f"{owners[address]!r} and {host.name!r}"
                raise draft.error(None, f"the hosts {both} have the same address, {address}")
