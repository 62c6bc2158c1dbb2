"""Keeps a controller either holding etcd's lease or waiting for it.

The winner takes over in a green thread of its own, so the lease is renewed however long that takes.
One that cannot read a record gives the lease up, and leaves it to others while the record is there:
it could neither keep that reservation's bandwidth free nor tell its rules from strays.
"""

import logging
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import eventlet

from qos_app.store.base import StoreError, StoreUnreachableError, UnreadableRecordError
from qos_app.store.records import FORMAT

if TYPE_CHECKING:
    from qos_app.store.etcd import EtcdStore

log = logging.getLogger("qos_app")

_RENEWAL_PERIOD = 0.5
_WATCH_TIME = 1.0
_LEAST_PAUSE = 0.02
_SETTLING_TIME = 1.0
_UNSAID = -1


class Election:
    def __init__(
        self,
        store: "EtcdStore",
        address: str,
        take_over: Callable[[int], None],
        on_standby: Callable[[int | None], None],
    ) -> None:
        """Each callback gets the generation of the active controller, if there is one."""
        self.store = store
        self.trouble: str | None = None
        """Why etcd cannot be used just now."""
        self._address = address
        self._take_over = take_over
        self._on_standby = on_standby
        self._standing_by_for: int | None = _UNSAID
        self._runner: Any = None
        self._takeover: Any = None
        """Its green thread, for as long as we lead. It ends with its error, if it has one."""
        self._unreadable: UnreadableRecordError | None = None

    @property
    def is_leading(self) -> bool:
        return self._takeover is not None

    @property
    def active_address(self) -> str | None:
        """Where to send clients. A lease in our own name is an earlier run's, and will lapse."""
        leader = None if self.trouble else self.store.leader
        return leader.address if leader and leader.address not in ("", self._address) else None

    @property
    def handicap(self) -> str | None:
        """Why this controller cannot take over, or may not be able to."""
        if self._unreadable:
            return f"this controller cannot take over: {self._unreadable}"
        if (leader := self.store.leader) and leader.format > FORMAT:
            return "the active controller may store what this one cannot read; upgrade this one"
        return None

    def begin(self) -> None:
        """Returns with the role settled, unless the store is large. A newer layout is an error."""
        try:
            self._stand()
        except StoreUnreachableError as error:
            self._set_trouble(str(error))
        self._runner = eventlet.spawn(self._run)
        if self.is_leading:
            with eventlet.Timeout(_SETTLING_TIME, False):
                self._takeover.wait()

    def resign(self) -> None:
        for thread in (self._runner, self._takeover):
            if thread is not None:
                thread.kill()
        self.store.close()

    def _run(self) -> None:
        while True:
            try:
                if self.is_leading:
                    self._lead()
                elif not self._stand():
                    asked_at = time.monotonic()
                    self.store.wait_for_vacancy(_WATCH_TIME)
                    eventlet.sleep(max(0.0, asked_at + _LEAST_PAUSE - time.monotonic()))
            except UnreadableRecordError as error:
                self._unreadable = error.with_traceback(None)
                log.error("%s", self.handicap)
            except StoreError as error:
                self._set_trouble(str(error))
                eventlet.sleep(_RENEWAL_PERIOD)
            except Exception as error:
                # etcd said something that we cannot read. Ending here would end our part for good.
                self._set_trouble(f"{self.store.name}: unexpected answer ({error!r})")
                eventlet.sleep(_RENEWAL_PERIOD)

    def _lead(self) -> None:
        if self._takeover.dead and (error := self._takeover.wait()):
            self._step_down()
            self.store.close()
            raise error
        is_leading = self.store.renew()
        self._set_trouble(None)
        if is_leading:
            eventlet.sleep(_RENEWAL_PERIOD)
        else:
            self._step_down()

    def _step_down(self) -> None:
        self._takeover.kill()
        self._takeover = None
        self._stand_by(None)

    def _stand(self) -> bool:
        if self._unreadable and self.store.holds(self._unreadable.record_id, self._unreadable.text):
            self.store.observe()
        else:
            self._unreadable = None
            if self.store.campaign(self._address):
                self._takeover, self._standing_by_for = eventlet.spawn(self._try_takeover), _UNSAID
        self._set_trouble(None)
        if not self.is_leading:
            self._stand_by(self.store.leader.generation if self.store.leader else None)
        return self.is_leading

    def _try_takeover(self) -> Exception | None:
        assert self.store.leader
        try:
            self._take_over(self.store.leader.generation)
        except Exception as error:
            return error
        return None

    def _stand_by(self, generation: int | None) -> None:
        if generation != self._standing_by_for:
            self._standing_by_for = generation
            self._on_standby(generation)

    def _set_trouble(self, trouble: str | None) -> None:
        if trouble and not self.trouble:
            log.error("%s", trouble)
        elif self.trouble and not trouble:
            log.info("%s answers again", self.store.name)
        self.trouble = trouble
