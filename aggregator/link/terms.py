"""What a broker allows on one connection (MQTT 5, 3.2.2.3). Under 3.1.1 it announces nothing."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from paho.mqtt.properties import Properties

NEVER_S = 0xFFFFFFFF
"""As a Session Expiry Interval, this keeps the session as 3.1.1 does."""
_MAX_OPEN = 500
_HEADERS_BYTES = 11
"""The most that a packet with no properties has beside one topic and its payload."""


@dataclass(frozen=True, slots=True)
class Terms:
    max_open: int = _MAX_OPEN
    max_qos: int = 1
    max_packet_bytes: float = math.inf
    has_retain: bool = True
    has_wildcards: bool = True
    has_shared: bool = True
    session_s: int = NEVER_S

    @classmethod
    def announced(cls, connack: Properties | None) -> Self:
        return cls(
            max_open=min(getattr(connack, "ReceiveMaximum", 0) or _MAX_OPEN, _MAX_OPEN),
            max_qos=min(getattr(connack, "MaximumQoS", 1), 1),
            max_packet_bytes=getattr(connack, "MaximumPacketSize", math.inf),
            has_retain=bool(getattr(connack, "RetainAvailable", 1)),
            has_wildcards=bool(getattr(connack, "WildcardSubscriptionAvailable", 1)),
            has_shared=bool(getattr(connack, "SharedSubscriptionAvailable", 1)),
            session_s=getattr(connack, "SessionExpiryInterval", NEVER_S),
        )

    def fits(self, *texts: str) -> bool:
        """Whether one packet can carry a topic and its payload, or several topic filters."""
        size = sum(len(text.encode()) + 3 for text in texts)
        return _HEADERS_BYTES + size <= self.max_packet_bytes

    def forbids(self, topic_filter: str) -> str | None:
        if not self.has_wildcards and ("+" in topic_filter or "#" in topic_filter):
            return "it takes no wildcards"
        if not self.has_shared and topic_filter.startswith("$share/"):
            return "it announces no shared subscriptions, which need MQTT 5"
        return None if self.fits(topic_filter) else "its packets are too small"

    def weaknesses(self) -> Iterator[str]:
        if not self.max_qos:
            yield "it takes only QoS 0, so samples and commands can be lost"
        if not self.has_retain:
            yield "it retains nothing, so a site is found only when it next repeats its frames"
        if self.session_s != NEVER_S:
            yield f"it keeps the session for {self.session_s} s, so a longer stop loses samples"
