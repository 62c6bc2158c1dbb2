"""All the switches together: control's `Dataplane`, and the source of its events."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any

from qos_app.control.common.failure import Done
from qos_app.control.common.journal import Journal
from qos_app.control.common.rules import Count, Kind, Meter, Rule
from qos_app.control.common.schedule import Schedule
from qos_app.control.controller import Controller
from qos_app.control.flows.flow import Flow
from qos_app.control.network.needs import Verdicts
from qos_app.control.network.topology import Endpoint
from qos_app.control.pipeline.punts import PROBE_KEY
from qos_app.openflow import cookies, counting, decode, encode, examination, inheritance, roles
from qos_app.openflow.audit import Auditor
from qos_app.openflow.entrance import TRIAL_FRAME
from qos_app.openflow.entry import Entry, Surroundings
from qos_app.openflow.examiner import Examiner
from qos_app.openflow.framework import ofproto as of
from qos_app.openflow.greeting import Greeter
from qos_app.openflow.installer import Installer
from qos_app.openflow.session import ANSWER_TIME, Channel, Session
from qos_app.openflow.survey import Survey, count_bytes

_CHECK_PERIOD = 0.5
_QUIET_TIME = 6.0
_SURVEY_TIME = 30.0
_MOST_OPEN_REQUESTS = 32
_MOST_PORTS_PER_MESSAGE = 256


class Fabric:
    controller: Controller

    def __init__(
        self,
        schedule: Schedule,
        journal: Journal,
        mastership: roles.Mastership | None = None,
        table_id: int = 0,
    ) -> None:
        self._mastership = mastership
        self._schedule = schedule
        self._journal = journal
        self._switch = journal.names.switch
        self._table_id = table_id
        surroundings = Surroundings(
            table_id,
            self._switch,
            self._rules_lost,
            lambda dpid: self.controller.probes_missed(dpid),
            self._doubt,
            self._count_for_the_last_time,
        )
        self._installer = Installer(schedule, surroundings)
        self._greeter = Greeter(schedule, journal, table_id, self._surveyed, self._close)
        self._auditor = Auditor(
            schedule,
            journal,
            self._installer.tables,
            lambda dpid, queues: self.controller.queues_listed(dpid, queues),
        )
        self._examiner = Examiner(schedule, self._installer.tables)
        self._sessions: dict[Channel, Session] = {}
        self._by_dpid: dict[int, Session] = {}
        self._unflushed: dict[Session, None] = {}
        self._met: set[int] = set()
        self._receivers: dict[int, Callable[[Session, bytes, float], None]] = {
            of.OFPT_PACKET_IN: self._packet_in,
            of.OFPT_BARRIER_REPLY: Session.barrier_answered,
            of.OFPT_MULTIPART_REPLY: lambda session, message, _: session.part_arrived(message),
            of.OFPT_ECHO_REPLY: self._echo_reply,
            of.OFPT_PORT_STATUS: self._port_status,
            of.OFPT_FLOW_REMOVED: self._flow_removed,
            of.OFPT_ERROR: self._error,
        }
        schedule.every(lambda: _CHECK_PERIOD, self._check_sessions)

    # What the framework tells us.

    def connected(self, dpid: int, channel: Channel) -> None:
        session = self._sessions[channel] = Session(dpid, channel, self._schedule, self._unflushed)
        holder = self._by_dpid.get(dpid)
        if holder is None:
            self._greet(session)
            return
        # Either the switch is back before its old connection closed, or two claim one dpid.
        asked_at = self._schedule.now
        holder.time_echo()

        def decide() -> None:
            current = self._by_dpid.get(dpid)
            if channel not in self._sessions:
                return
            if current and (current is not holder or holder.heard_at > asked_at):
                self._journal.fault("duplicate_dpids", f"a second switch claims dpid {dpid}")
                self._close(session, "its dpid is taken")
                return
            if current:
                self._close(current, "it connected again")
            self._greet(session)

        self._schedule.after(_CHECK_PERIOD, decide)

    def disconnected(self, channel: Channel, why: str = "the connection closed") -> None:
        session = self._sessions.pop(channel, None)
        if session is None:
            return
        was_ready = session.is_ready
        is_current = self._by_dpid.get(session.dpid) is session
        if is_current:
            del self._by_dpid[session.dpid]
            self._installer.tables[session.dpid].session = None
        if was_ready:
            self.controller.switch_down(session.dpid, why)
        session.end(f"{self._switch(session.dpid)} is gone: {why}")
        self._auditor.forget(session)
        if is_current:
            self._installer.tables[session.dpid].end_wait()

    def received(self, channel: Channel, message: bytes, arrived_at: float) -> None:
        if (session := self._sessions.get(channel)) is None:
            return
        session.heard_at = self._schedule.now
        try:
            if receiver := self._receivers.get(message[1]):
                receiver(session, message, arrived_at)
        except decode.MalformedMessageError:
            text = f"{self._switch(session.dpid)} sent a malformed message of type {message[1]}"
            self._journal.fault("malformed_messages", text)

    def flush(self) -> None:
        """An event is over. The switches get to work while we do the chores that it left."""
        while True:
            for session in list(self._unflushed):
                if session.flush():
                    del self._unflushed[session]
            if not self._schedule.do_chores():
                return

    @property
    def is_installing(self) -> bool:
        return self._installer.is_busy

    # What control asks for; see `Dataplane`.

    def install(
        self, owner: Hashable, rules: Sequence[Rule], done: Done, on_entered: Callable[[], None]
    ) -> None:
        self._installer.install(owner, rules, done, on_entered)

    def replace(self, owner: Hashable, rules: Sequence[Rule], done: Done | None = None) -> None:
        self._installer.replace(owner, rules, done)

    def withdraw(self, owner: Hashable) -> None:
        self._installer.withdraw(owner)

    def discard(self, inherited: Sequence[Rule], owner: Hashable, drains: bool) -> None:
        self._installer.discard(inherited, owner, drains)

    def set_tree(self, dpid: int, ports: Sequence[int], on_refused: Callable[[], None]) -> None:
        table = self._installer.tables[dpid]
        table.tree_group.want(ports, on_refused, table.session)

    def limit(self, at: Endpoint, meter: Meter, on_refused: Callable[[], None]) -> None:
        table = self._installer.tables[at.dpid]
        table.port_meters.limit(at.port, meter, on_refused, table.session)

    def stop_limiting(self, at: Endpoint) -> None:
        self._installer.tables[at.dpid].stop_limiting(at.port)

    def confirm(self, dpid: int, done: Done) -> None:
        self._installer.tables[dpid].confirm(done)

    def send(self, dpid: int, ports: Iterable[int], frame: bytes, dscp: int | None = None) -> None:
        ports = tuple(ports)
        for start in range(0, len(ports), _MOST_PORTS_PER_MESSAGE):
            some = ports[start : start + _MOST_PORTS_PER_MESSAGE]
            self._packet_out(dpid, encode.actions(some, dscp), frame)

    def send_by(self, rule: Rule, frame: bytes) -> None:
        self._packet_out(rule.dpid, encode.actions(rule.out_ports, rule.dscp, rule.queue), frame)

    def send_probe(self, at: Endpoint, frame: bytes, queue: int | None) -> None:
        self._packet_out(at.dpid, encode.actions((at.port,), None, queue), frame)

    def time_channel(self, dpid: int) -> None:
        if session := self.session_of(dpid):
            session.time_echo()

    def poll(self, dpid: int, kinds: Sequence[Kind]) -> None:
        session = self.session_of(dpid)
        if session and session.open_requests < _MOST_OPEN_REQUESTS:
            session.ask(
                encode.PORT_COUNTERS, partial(self._ports_counted, session), decode.port_readings
            )
            table = self._installer.tables[dpid]
            counting.poll(session, table, kinds, self.controller.flows_counted)

    def count_rules(self, owner: Hashable, then: Callable[[list[Count]], None]) -> None:
        counting.read_all(self._installer.entries_of(owner), self._installer.tables, then)

    def count_floods(self, dpid: int, on_counted: Callable[[int], None]) -> None:
        if (session := self.session_of(dpid)) and session.open_requests < _MOST_OPEN_REQUESTS:
            count_bytes(session, (Kind.FLOOD, Kind.TREE), self._table_id, on_counted)

    def count_sent(self, at: Endpoint, then: Callable[[int | None], None]) -> None:
        if session := self.session_of(at.dpid):
            counting.read_sent(session, at.port, then)

    def count_probes(self, dpid: int, then: Callable[[int | None], None]) -> None:
        if session := self.session_of(dpid):
            counting.read_rule(session, self._installer.tables[dpid], PROBE_KEY, then)

    def examine(self, dpid: int, then: Callable[[Verdicts | None], None]) -> None:
        self._examiner.examine(dpid, self._by_dpid.get(dpid), then)

    def audit(self, dpid: int) -> None:
        if session := self.session_of(dpid):
            self._auditor.suspect(session)

    # Sessions.

    def session_of(self, dpid: int) -> Session | None:
        session = self._by_dpid.get(dpid)
        return session if session and session.is_ready else None

    def _greet(self, session: Session) -> None:
        self._by_dpid[session.dpid] = session
        greet = partial(self._greeter.greet, session, self._mastership)
        self._examiner.before_greeting(session, greet)

    def _surveyed(self, session: Session, found: Survey) -> None:
        inherited = [] if session.dpid in self._met else found.rules
        inheritance.hand_over(inherited, self.controller, partial(self._serve, session, found))

    def _serve(self, session: Session, found: Survey) -> None:
        if session.has_ended:
            return
        dpid, table = session.dpid, self._installer.tables[session.dpid]
        is_new = dpid not in self._met
        self._met.add(dpid)
        inherited = [found_rule.rule for found_rule in found.rules] if is_new else []
        if not found.rules:
            table.give_up_transit()
        table.reconcile(session, found, inherit=bool(inherited))
        if inherited:
            inheritance.clear_later(table, self.controller)
        session.is_ready = True
        self.controller.switch_up(dpid, found.ports, found.features, inherited, not found.rules)
        self._auditor.watch(session)
        # These may be newer than the lists, which came one after another.
        while session.early_reports:
            self.received(session.channel, session.early_reports.popleft(), self._schedule.now)

    def _check_sessions(self) -> None:
        now = self._schedule.now
        for session in list(self._sessions.values()):
            if now - session.heard_at > _QUIET_TIME / 3:
                session.time_echo()
            patience = 2 * ANSWER_TIME if session.is_ready else _SURVEY_TIME
            if session.give_up_requests(now - patience):
                self._journal.fault(
                    "unanswered_requests", f"{self._switch(session.dpid)} did not answer"
                )
            if why := session.complaint(_QUIET_TIME):
                self._journal.fault(
                    "failed_switches", f"{self._switch(session.dpid)} is dropped: {why}"
                )
                self._close(session, why)

    def _close(self, session: Session, why: str) -> None:
        self.disconnected(session.channel, why)
        session.channel.close()

    def _packet_out(self, dpid: int, actions: bytes, frame: bytes) -> None:
        session = self._by_dpid.get(dpid)
        if session and session.is_ready and len(actions) + len(frame) < 0xFFFF - 24:
            session.send(encode.packet_out(actions, frame))

    # Messages.

    def _packet_in(self, session: Session, message: bytes, arrived_at: float) -> None:
        table_id, cookie, in_port, frame = decode.packet_in(message)
        if table_id < self._table_id:
            pass  # a firewall may be reporting what it dropped
        elif frame == TRIAL_FRAME:
            self._greeter.entrances.frame_came_back(session)
        elif frame.startswith(examination.FRAME_HEAD):
            self._examiner.hear(session, of.OFPT_PACKET_IN, (cookie, frame))
        elif session.is_ready:
            is_copy = cookies.kind_of(cookie) is Kind.FLOOD
            self.controller.packet_arrived(
                Endpoint(session.dpid, in_port), frame, arrived_at, is_copy
            )

    def _echo_reply(self, session: Session, message: bytes, arrived_at: float) -> None:
        seconds = session.echo_answered(decode.xid(message), arrived_at)
        if seconds is not None and session.is_ready:
            self.controller.channel_timed(session.dpid, seconds)

    def _port_status(self, session: Session, message: bytes, arrived_at: float) -> None:
        reason, port = decode.port_status(message)
        if not session.is_ready:
            session.early_reports.append(message)
        elif not decode.is_real_port(port.number):
            pass
        elif reason == of.OFPPR_DELETE:
            self.controller.port_removed(Endpoint(session.dpid, port.number))
        else:
            self.controller.port_changed(session.dpid, port)

    def _flow_removed(self, session: Session, message: bytes, arrived_at: float) -> None:
        cookie, reason = decode.flow_removed(message)
        if cookie == examination.COOKIE:
            if reason == of.OFPRR_IDLE_TIMEOUT:
                self._examiner.hear(session, of.OFPT_FLOW_REMOVED, True)
            return
        if not session.is_ready:
            session.early_reports.append(message)
            return
        table = self._installer.tables[session.dpid]
        entry = table.by_cookie.get(cookie)
        if reason == of.OFPRR_DELETE and table.was_ours_to_remove(cookie):
            pass
        elif entry is None:
            table.forget_inherited(cookie)
        elif reason == of.OFPRR_IDLE_TIMEOUT and isinstance(entry.owner, Flow):
            del table.by_cookie[cookie]  # so that no second report is expected
            self.controller.flow_expired(entry.owner, entry.rule.match)
        else:
            self._auditor.alarm(session, entry.key)
            # Whatever took the rule for probes has hardly spared those that go unreported.
            lost = table.entries.values() if entry.key == PROBE_KEY else [entry]
            self._rules_lost(lost, f"{self._switch(session.dpid)} lost its rules")

    def _rules_lost(self, entries: Iterable[Entry], why: str) -> None:
        for owner in {entry.owner: None for entry in entries}:
            if isinstance(owner, Flow):
                self.controller.rule_lost(owner, why)

    def _doubt(self, dpid: int) -> None:
        if session := self.session_of(dpid):
            self._auditor.alarm(session)

    def _error(self, session: Session, message: bytes, arrived_at: float) -> None:
        error = decode.parsed(message)
        if roles.says_another_is_master(error):
            self._journal.fault(
                "other_masters", f"{self._switch(session.dpid)} obeys another controller"
            )
            self._close(session, "it obeys another controller")
        elif not session.error_arrived(error):
            text = decode.error_text(error)
            self._journal.fault("switch_errors", f"{self._switch(session.dpid)} reports {text}")
        # It would hear no probe, so each of its links would pass for two hosts' ports.
        probes = self._installer.tables[session.dpid].entries.get(PROBE_KEY)
        if session.is_ready and probes and probes.error:
            self._journal.fault("failed_switches", f"{probes.error.cause}, the one for probes")
            self._close(session, "it cannot be managed")

    def _ports_counted(self, session: Session, readings: list[Any] | None) -> None:
        if readings and session.is_ready:
            self.controller.ports_counted(session.dpid, dict(readings))

    def _count_for_the_last_time(self, owner: Hashable, entry: Entry) -> None:
        session = self.session_of(entry.dpid)
        if (
            session
            and not entry.error
            and isinstance(owner, Flow)
            and (owner.is_reservation or owner in self.controller.flows)
        ):
            then = partial(self.controller.rule_retired, owner)
            counting.read_last(session, self._installer.tables[session.dpid], entry, then)
