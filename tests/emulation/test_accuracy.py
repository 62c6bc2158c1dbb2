"""The emulation's measure of its own error, against errors that are put in on purpose."""

from dataclasses import replace
from itertools import pairwise

import pytest

from qos_app.emulation import emulate, timing, wires
from qos_app.emulation.accuracy import measure_accuracy
from qos_app.formats import Topology, TopologyLink, TopologyNode

pytestmark = pytest.mark.network


def chain(**link):
    links = tuple(TopologyLink(*ends, 10, **link) for ends in pairwise("abcd"))
    return Topology("chain", tuple(TopologyNode(name, hosts=0) for name in "abcd"), links)


@pytest.fixture
def spoil(monkeypatch):
    """Makes every link behave otherwise than it is set."""
    monkeypatch.setenv("QOS_APP_EMULATION", "userspace")
    reshape = wires.TapWires.reshape

    def spoil(**settings):
        def wrongly(self, source, target, shape):
            reshape(self, source, target, replace(shape, **settings))

        monkeypatch.setattr(wires.TapWires, "reshape", wrongly)

    return spoil


def test_what_is_set_is_no_error_and_the_network_is_left_as_it_was(isolated):
    def main():
        with emulate(chain(delay_ms=30, jitter_ms=20, loss=0.5), controller=False) as lab:
            lab.switch("b").ofctl("add-flow", "actions=NORMAL")
            shapes = [link.shape() for link in lab.links]
            accuracy = measure_accuracy(lab)
            with timing():
                assert 0 < accuracy.hop_error_ms < 1
                assert accuracy.warning is None
            assert [switch.flows() for switch in lab.switches] == [[], ["actions=NORMAL"], [], []]
            assert [link.shape() for link in lab.links] == shapes
            for link in lab.links:
                link.cut()
            assert measure_accuracy(lab) is None

    isolated(main)


def test_slow_hops_are_measured_and_warned_of(isolated, spoil):
    def main():
        with emulate(chain(delay_ms=1), controller=False) as lab:
            accuracy = measure_accuracy(lab)
            with timing():
                assert 3 < accuracy.hop_error_ms < 4
                assert "12 of the 12 quickest paths" in accuracy.warning
                assert "in place of 3.1 ms" in accuracy.warning

    spoil(delay_ms=4)
    isolated(main)


def test_lost_frames_are_warned_of(isolated, spoil):
    def main():
        with emulate(chain(delay_ms=1), controller=False) as lab:
            accuracy = measure_accuracy(lab)
            assert "lost 30 of 30 test frames" in accuracy.warning
            assert "not known" in str(accuracy)

    spoil(silent=True)
    isolated(main)
