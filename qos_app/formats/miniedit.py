"""The `.mn` files that Mininet's MiniEdit saves: JSON lists of switches, hosts and links."""

from ipaddress import IPv4Network
from typing import Any

from qos_app.formats.attributes import as_number, as_text
from qos_app.formats.draft import Draft, Place
from qos_app.formats.mininet_options import Network
from qos_app.formats.naming import USUAL_SUBNET
from qos_app.formats.node_link import entries
from qos_app.formats.yaml_tree import Tree

# MiniEdit writes these for every node.
_BOOKKEEPING = {"hostname", "nodeNum", "controllers", "sched", "switchType", "netflow", "sflow"}


def is_miniedit(document: object) -> bool:
    return isinstance(document, dict) and {"switches", "hosts", "links"} <= document.keys()


def read_tree(tree: Tree, draft: Draft) -> None:
    network, subnet = Network(draft), _subnet(tree.value.get("application"), draft)
    for place, entry in entries(tree, "switches", draft):
        name, options = _node(entry, place, draft)
        if entry["opts"].get("switchType") == "legacyRouter":
            draft.warn(f"the router {name!r} was read as a switch")
        x, y = as_number(entry.get("x")), as_number(entry.get("y"))
        # On its canvas, y grows downwards.
        network.add_switch(name, options, None if x is None or y is None else (x, -y))
    for place, entry in entries(tree, "hosts", draft):
        name, options = _node(entry, place, draft)
        number = as_number(entry.get("number")) or 0
        if not options.get("ip") and 0 < number < subnet.num_addresses:
            options["ip"] = f"{subnet[int(number)]}/{subnet.prefixlen}"
        network.add_host(name, options)

    last_port: dict[str, int] = {}
    for place, entry in entries(tree, "links", draft):
        ends, options = (
            (as_text(entry.get("src")), as_text(entry.get("dest"))),
            entry.get("opts", {}),
        )
        if not all(ends) or not isinstance(options, dict):
            raise draft.error(place, "a link needs a src and a dest, and its opts as a mapping")
        for key, end in zip(("port1", "port2"), ends, strict=True):
            options[key] = last_port[end] = last_port.get(end, 0) + 1
        network.add_link(*ends, options)
    network.finish()


def _node(entry: dict[str, Any], place: Place, draft: Draft) -> tuple[str, dict[str, Any]]:
    options = entry.get("opts")
    if not isinstance(options, dict) or not options.get("hostname"):
        raise draft.error(place, "a node needs opts with a hostname")
    return as_text(options["hostname"]), {k: v for k, v in options.items() if k not in _BOOKKEEPING}


def _subnet(preferences: object, draft: Draft) -> IPv4Network:
    base = preferences.get("ipBase") if isinstance(preferences, dict) else None
    try:
        return IPv4Network(as_text(base), strict=False) if base else USUAL_SUBNET
    except ValueError:
        raise draft.error(None, f"ipBase: {base!r:.40} is not an IPv4 subnet") from None
