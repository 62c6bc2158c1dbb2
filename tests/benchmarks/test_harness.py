from itertools import islice

import pytest

from benchmarks.controller.bench import QUICK, Row, bench, medians
from benchmarks.controller.load import wire
from benchmarks.controller.load.network import BenchmarkError, mesh
from benchmarks.controller.load.traffic import random_flows, set_up, verify
from benchmarks.controller.process import OURS, VOICE


def test_the_generator_and_the_controller_agree_on_every_flow():
    untimed = {key: VOICE[key] for key in ("name", "match", "bandwidth")}
    config = {"services": [untimed], "monitor": {"interval": "10s"}}
    with bench(OURS, mesh(8), QUICK, config) as run:
        run.discover()
        run.announce_hosts()
        flows = list(islice(random_flows(run.network.hosts), 30))
        assert not any(flow.arrives() for flow in flows)

        assert len(set_up(run.network, flows).setup_times) == 30
        verify(run.network, flows)
        reported = {flow["match"]["src_port"]: flow["path"] for flow in run.get("/v1/flows")}
        assert reported == {f.src_port: [port.switch.dpid for port in f.trace()] for f in flows}
        meters = [m for switch in run.network.switches for m in switch.table.meters.values()]
        assert [wire.word(meter, 12) for meter in meters].count(64) == 30  # kbit/s
        assert run.troubles() == []

        flows.pop().end()
        run.wait_for_count("flows", 29)

        last_hop = flows[0].dst.port.switch
        last_hop.handlers[wire.FLOW_MOD] = lambda xid, body: None  # or the rules would be put back
        for rule in [rule for rule in last_hop.table.rules.values() if not rule.reports_removal]:
            last_hop.remove(rule, wire.DELETED)
        with pytest.raises(BenchmarkError, match="do not reach their host"):
            verify(run.network, flows)


def test_rounds_are_judged_by_their_median_but_one_fault_is_enough():
    rows = [Row("rate", "", value, at_least=2) for value in (3, 1, 1.5)]
    rows += [Row("missed echoes", "", value, at_most=0) for value in (0, 4, 0)]
    assert [(row.value, row.is_missed) for row in medians(rows)] == [(1.5, True), (4, True)]
