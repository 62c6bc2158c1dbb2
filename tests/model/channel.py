"""The connection between a model switch and the controller, as loose as OpenFlow lets it be."""

from tests.model.switch import items

ERROR, FLOW_REMOVED, PORT_STATUS, PACKET_OUT, BARRIER, BARRIER_REPLY = 1, 11, 12, 13, 20, 21
ECHO = 2


class Connection:
    """Switches act at different times, and each reorders the messages that no barrier parts."""

    def __init__(self, world, switch):
        self.world, self.switch = world, switch
        self.is_open, self.is_stuck = True, False
        self.bytes_sent = 0
        self.reports_under_way = 0
        """What the switch has said of its ports and rules, and the controller has yet to hear."""
        self._free_at = {"down": 0.0, "up": 0.0, "confirm": 0.0}
        switch.to_controller = self._from_switch

    def write(self, data):
        self.bytes_sent += len(data)
        unordered = []
        for message in items(data):
            if message[1] == BARRIER:
                self._send_down([*self._shuffled(unordered), message])
                unordered = []
            else:
                unordered.append(message)
        self._send_down(self._shuffled(unordered))
        return True

    def close(self):
        self.is_open = False

    def _shuffled(self, messages):
        """Packets and echoes keep their order among themselves, but pass any change of rules."""
        packets = (m for m in messages if m[1] in (PACKET_OUT, ECHO))
        mixed = self.world.random.sample(messages, len(messages))
        return [next(packets) if m[1] in (PACKET_OUT, ECHO) else m for m in mixed]

    def _send_down(self, messages):
        for message in messages:
            self._deliver_at(self._next("down"), self._to_switch, message)

    def _from_switch(self, message):
        at = self._next("up")
        if message[1] == BARRIER_REPLY:
            lag = self.world.barrier_lag.get(self.switch.dpid, 0)
            at = self._free_at["confirm"] = max(self._free_at["confirm"], at + lag)
        self.reports_under_way += message[1] in (ERROR, FLOW_REMOVED, PORT_STATUS)
        self._deliver_at(at, self._to_fabric, message)

    def _next(self, way):
        delay = self.world.random.uniform(*self.world.channel_delay)
        self._free_at[way] = max(self._free_at[way], self.world.now + delay)
        return self._free_at[way]

    def _deliver_at(self, at, deliver, message):
        self.world.at(at, lambda: self.is_open and not self.is_stuck and deliver(message))

    def _to_switch(self, message):
        changes = self.switch.changes
        self.switch.execute(message)
        if self.switch.changes != changes:
            self.world.after_message()

    def _to_fabric(self, message):
        self.reports_under_way -= message[1] in (ERROR, FLOW_REMOVED, PORT_STATUS)
        self.world.fabric.received(self, message, self.world.now)
