"""A limit on each topic's rate of messages. Past it only the latest is kept."""

from collections.abc import Iterator

MESSAGES_PER_S = 100.0

Message = tuple[str, bytes, bool]


class Throttle:
    """A token bucket and a latest-value table, by topic."""

    def __init__(self) -> None:
        self._buckets: dict[str, tuple[float, float]] = {}
        self._latest: dict[str, Message] = {}

    def admits(self, topic: str, now_s: float) -> bool:
        tokens, then_s = self._buckets.get(topic, (MESSAGES_PER_S, now_s))
        tokens = min(tokens + (now_s - then_s) * MESSAGES_PER_S, MESSAGES_PER_S)
        admitted = tokens >= 1 and topic not in self._latest
        self._buckets[topic] = (tokens - admitted, now_s)
        return admitted

    def keep(self, message: Message) -> bool:
        """Hold a message back. Returns whether it displaced another."""
        displaced = message[0] in self._latest
        self._latest[message[0]] = message
        return displaced

    def release(self) -> Iterator[Message]:
        latest, self._latest = self._latest, {}
        return iter(latest.values())
