"""Where the switches' tables take one frame, without sending it."""

import struct
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from tests.model import packets
from tests.model.switch import CONTROLLER

IN_KILOBITS = 1

_handlings = WeakKeyDictionary()


@dataclass
class Journey:
    switches: list = field(default_factory=list)
    hops: list = field(default_factory=list)
    """(the port that it leaves, the port that it enters, its DSCP) for each cable crossed."""
    ends: list = field(default_factory=list)
    """A host, or "controller", for each copy."""
    meter: tuple | None = None
    """(dpid, id, kbit/s) of the meter that polices it, if it is marked."""
    limits: dict = field(default_factory=dict)
    """The kbit/s of any meter that it passes unmarked, by the port that it then leaves."""
    bursts: dict = field(default_factory=dict)
    """Likewise that meter's burst in bytes. Under None is that of the one that polices it."""


def follow(world, host, frame, as_if_mended=False):
    """`as_if_mended` gives the way that the rules intend, whether or not its cables work."""
    journey, entered, pending = Journey(), set(), [(host.at, frame)]
    while pending:
        (dpid, in_port), frame = pending.pop()
        arrival = dpid, in_port, frame[:12]  # a router gives it new addresses
        assert arrival not in entered, f"a loop, through switches {journey.switches}"
        entered.add(arrival)
        journey.switches.append(dpid)
        switch = world.switches[dpid]
        meter, copies = handling(switch, in_port, frame, not as_if_mended)
        flags, rate, burst = struct.unpack_from("!2xH8xII", switch.meters.get(meter, bytes(20)))
        for port, sent, dscp in copies:
            if flags & IN_KILOBITS and dscp:
                journey.meter, journey.bursts[None] = (dpid, meter, rate), burst * 125
            elif flags & IN_KILOBITS:
                journey.limits[dpid, port], journey.bursts[dpid, port] = rate, burst * 125
            far = "controller" if port == CONTROLLER else world.far_end((dpid, port), as_if_mended)
            if isinstance(far, tuple):
                journey.hops.append(((dpid, port), far, dscp))
                pending.append((far, sent))
            elif far and far != "controller" and (routed := far.sends_on(sent)):
                interface, onward = routed
                pending.append((interface.at, onward))
            elif far:
                journey.ends.append(far)
    return journey


def handling(switch, in_port, frame, fails_over):
    handlings, arrival = _handlings_of(switch), (in_port, frame, fails_over)
    if arrival not in handlings:
        handlings[arrival] = handlings.look_up(switch, *arrival)
    return handlings[arrival]


def stamp(world):
    """While this stays the same, so does every journey that has been followed."""
    switches = [(_handlings_of(s).version, dict(s.meters)) for s in world.switches.values()]
    return switches, [(at, world.far_end(at)) for at in world.plugged]


def _handlings_of(switch):
    if (handlings := _handlings.get(switch)) is None:
        handlings = _handlings[switch] = _Handlings()
    handlings.refresh(switch)
    return handlings


class _Handlings(dict):
    """What one switch does with each arrival: (its rule's meter, each copy's port, frame and DSCP).

    The oracle follows every packet after each change of a rule, which concerns few of them.
    """

    def __init__(self):
        self._rules, self._surroundings, self._fields = {}, None, {}
        self.version = 0

    def refresh(self, switch):
        surroundings = switch.groups, [port.is_up for port in switch.ports.values()]
        if surroundings != self._surroundings:
            self._surroundings = dict(surroundings[0]), surroundings[1]
            self.clear()
            self.version += 1
        if switch.flows != self._rules:
            for rule in {*switch.flows.values()} ^ {*self._rules.values()}:
                for outdated in [known for known in self if rule.matches(self._fields[known])]:
                    del self[outdated]
                    self.version += 1
            self._rules = dict(switch.flows)

    def look_up(self, switch, in_port, frame, fails_over):
        self._fields[in_port, frame, fails_over] = {0: in_port, **packets.fields(frame)}
        if (entry := switch.lookup(in_port, frame)) is None:
            return None, []
        outputs = switch.outputs(entry.actions, in_port, frame, fails_over)
        return entry.meter, [
            (at, sent, packets.fields(sent).get(packets.DSCP)) for at, sent in outputs
        ]
