"""Where the switches' tables take one frame, without sending it."""

import struct
from dataclasses import dataclass, field

from tests.model import packets
from tests.model.switch import CONTROLLER

IN_KILOBITS = 1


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
        if (entry := switch.lookup(in_port, frame)) is None:
            continue
        flags, rate = struct.unpack_from("!2xH8xI", switch.meters.get(entry.meter, bytes(16)))
        for port, sent in switch.outputs(entry.actions, in_port, frame, not as_if_mended):
            dscp = packets.fields(sent).get(packets.DSCP)
            if flags & IN_KILOBITS and dscp:
                journey.meter = dpid, entry.meter, rate
            elif flags & IN_KILOBITS:
                journey.limits[dpid, port] = rate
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
