"""Our LLDP probe: who sent it and when, signed with a secret that no host has."""

import hmac
import struct
from functools import lru_cache
from hashlib import blake2s
from typing import NamedTuple

from qos_app.control.common.match import LLDP
from qos_app.control.network.topology import Endpoint

_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")
_LOCALLY_ASSIGNED = 7
_TIME_TO_LIVE = 120
_OUR_TLV = b"\x02\x51\x6f\x01"  # a locally administered OUI, and a subtype
_BODY = struct.Struct("!QIQd")
_SIGNATURE_SIZE = 16


class ForgedProbeError(ValueError):
    pass


class Probe(NamedTuple):
    origin: Endpoint
    sequence: int
    sent_at: float


def _tlv(kind: int, value: bytes) -> bytes:
    return (kind << 9 | len(value)).to_bytes(2, "big") + value


@lru_cache(1 << 14)
def _preamble(origin: Endpoint) -> bytes:
    # Not "dpid:", which Ryu's own discovery would take for one of its probes.
    return (
        LLDP.to_bytes(2, "big")
        + _tlv(1, b"%cqos-app:%016x" % (_LOCALLY_ASSIGNED, origin.dpid))
        + _tlv(2, b"%c%010d" % (_LOCALLY_ASSIGNED, origin.port))
        + _tlv(3, _TIME_TO_LIVE.to_bytes(2, "big"))
    )


_END = _tlv(0, b"")
_OUR_TLV_AT = 12 + len(_preamble(Endpoint(0, 0))) + 2
_BODY_AT = _OUR_TLV_AT + len(_OUR_TLV)
_SIGNATURE_AT = _BODY_AT + _BODY.size


def _sign(body: bytes, secret: bytes) -> bytes:
    return blake2s(body, key=secret, digest_size=_SIGNATURE_SIZE).digest()


def encode(probe: Probe, port_mac: int, secret: bytes) -> bytes:
    body = _BODY.pack(*probe.origin, probe.sequence, probe.sent_at)
    return (
        _NEAREST_BRIDGE
        + port_mac.to_bytes(6, "big")
        + _preamble(probe.origin)
        + _tlv(127, _OUR_TLV + body + _sign(body, secret))
        + _END
    )


def decode(frame: bytes, secret: bytes) -> Probe | None:
    """The probe in an LLDP frame, or None when the frame is someone else's LLDP."""
    if frame[_OUR_TLV_AT:_BODY_AT] != _OUR_TLV:
        return None
    body = frame[_BODY_AT:_SIGNATURE_AT]
    signature = frame[_SIGNATURE_AT : _SIGNATURE_AT + _SIGNATURE_SIZE]
    if not hmac.compare_digest(signature, _sign(body, secret)):
        raise ForgedProbeError
    dpid, port, sequence, sent_at = _BODY.unpack(body)
    return Probe(Endpoint(dpid, port), sequence, sent_at)
