"""Control's `Store`: writes one after another outside the event loop, and answers inside it.

A write that failed may have taken effect all the same. So it is remembered and tried again, and no
other is acknowledged until the store is known to agree with the controller.
"""

from collections.abc import Callable
from functools import partial

import eventlet
from eventlet import tpool

from qos_app.control.common.failure import Done, Failure
from qos_app.control.flows.records import Record
from qos_app.store.base import StoreError, TextStore
from qos_app.store.records import to_text

_RETRY_TIME = 1.0


class BackgroundStore:
    def __init__(self, store: TextStore, post: Callable[[Callable[[], None]], None]) -> None:
        self.trouble: str | None = None
        """Why writes fail, until one succeeds."""
        self._store = store
        self._post = post
        self._asked = eventlet.queue.LightQueue()
        self._unwritten: dict[str, str | None] = {}
        self._writer = eventlet.spawn(self._write_forever)

    def save(self, record: Record, done: Done) -> None:
        self._asked.put((record.id, to_text(record), done))

    def delete(self, record_id: str, done: Done) -> None:
        self._asked.put((record_id, None, done))

    def stop(self) -> None:
        self._writer.kill()

    def _write_forever(self) -> None:
        while True:
            try:
                batch = [self._asked.get(timeout=_RETRY_TIME if self._unwritten else None)]
            except eventlet.queue.Empty:
                batch = []
            batch += [self._asked.get() for _ in range(self._asked.qsize())]
            for record_id, text, _ in batch:
                self._unwritten[record_id] = text
            failure = self._catch_up()
            self.trouble = failure.cause if failure else None
            for record_id, _, done in batch:
                self._post(partial(done, failure if record_id in self._unwritten else None))

    def _catch_up(self) -> Failure | None:
        for record_id, text in list(self._unwritten.items()):
            if self._store.blocks_thread:
                failure: Failure | None = tpool.execute(self._write, record_id, text)
            else:
                failure = self._write(record_id, text)
            if failure:
                return failure
            del self._unwritten[record_id]
        return None

    def _write(self, record_id: str, text: str | None) -> Failure | None:
        try:
            if text is None:
                self._store.delete(record_id)
            else:
                self._store.save(record_id, text)
        except StoreError as error:
            return Failure(str(error))
        return None
