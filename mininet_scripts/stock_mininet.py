"""Stock Mininet and stock Ryu apps: a looped network works from its first packet."""

import http.client
import json
import re
import sys
from pathlib import Path
from typing import Any

from qos_app.emulation import Lab, emulate, expect, expect_timing, run_isolated

RYU_APPS = ["--observe-links", "ryu.app.ofctl_rest", "ryu.app.rest_topology"]
RYU_API = "127.0.0.1", 8080


def main() -> None:
    with emulate(None) as lab:
        first_pingall_on_a_torus(lab)
    if not Path(sys.executable).with_name("ryu-manager").exists():
        print("Ryu is not installed, so its apps are not tried.")
        return
    with emulate("diamond", ryu_args=[f"--wsapi-host={RYU_API[0]}", *RYU_APPS]) as lab:
        beside_ryus_apps(lab)


def first_pingall_on_a_torus(lab: Lab) -> None:
    switch = "ovs" if lab.kernel_datapath else "ovs,datapath=user"
    mn = f"mn --topo torus,3,3 --controller remote --switch {switch} --test pingall"
    output = lab.run(*mn.split()).stdout
    result = re.search(r"Results: (.*)", output)
    said = result[1] if result else output
    expect_timing(said == "0% dropped (72/72 received)", f"the first pingall on a torus: {said}")


def beside_ryus_apps(lab: Lab) -> None:
    lab.wait_for(lambda: len(ask_ryu("/v1.0/topology/links")) == 10, "Ryu to find the links too")
    pings = [a.ping(b, count=2) for a in lab.hosts for b in lab.hosts if a is not b]
    expect_timing(
        all(ping.received == 2 for ping in pings),
        f"beside {' '.join(RYU_APPS)}, all {len(pings)} pairs of hosts reach each other",
        always=all(not ping.duplicates for ping in pings),
    )
    call = lab.host("s1").send_udp(lab.host("s4"), dscp=46, count=50).wait()
    expect_timing(call.lost == 0, f"a call is admitted: {call}", always=call.dscps == {46})
    rules = ask_ryu("/stats/flow/1")["1"]
    expect(any(rule["match"].get("ip_dscp") == 46 for rule in rules), "ofctl_rest shows its rules")
    expect(
        len(lab.api.get("/v1/links")) == len(ask_ryu("/v1.0/topology/links")) == 10,
        "Ryu and the controller each list every link",
    )
    faults = lab.api.get("/v1/stats")["faults"]
    expect(not faults, f"Ryu's probes are not taken for faults: {faults}")
    expect("Traceback" not in lab.controller.log(), "and ours do not upset Ryu")


def ask_ryu(path: str) -> Any:
    connection = http.client.HTTPConnection(*RYU_API, timeout=10)
    connection.request("GET", path)
    return json.load(connection.getresponse())


if __name__ == "__main__":
    run_isolated(main)
