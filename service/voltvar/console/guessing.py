"""The brake on password guessing: after a few failures, each further try must wait twice as long."""

from collections.abc import Iterator

_FIRST_WAIT_S = 5.0
_LONGEST_WAIT_S = 900.0
_FORGOTTEN_AFTER_S = 3600.0
_MOST_KEYS = 10_000

_Key = tuple[str | None, str | None]


def _allowances(address: str, name: str) -> Iterator[tuple[_Key, int]]:
    # The widest is for a name from anywhere, so that one stray client cannot shut an operator out.
    yield from (((address, name), 5), ((address, None), 20), ((None, name), 50))


class Brake:
    def __init__(self) -> None:
        self._failures: dict[_Key, tuple[int, float]] = {}

    def wait_s(self, address: str, name: str, now_s: float) -> float:
        waits_s = [0.0]
        for key, allowed in _allowances(address, name):
            count, last_s = self._recent(key, now_s)
            if count >= allowed:
                wait_s = min(_FIRST_WAIT_S * 2 ** min(count - allowed, 10), _LONGEST_WAIT_S)
                waits_s.append(last_s + wait_s - now_s)
        return max(waits_s)

    def fail(self, address: str, name: str, now_s: float) -> None:
        for key, _ in _allowances(address, name):
            count, _last_s = self._recent(key, now_s)
            self._failures.pop(key, None)
            self._failures[key] = (count + 1, now_s)
        while len(self._failures) > _MOST_KEYS:
            del self._failures[next(iter(self._failures))]

    def succeed(self, address: str, name: str) -> None:
        """The wider counts stand, or one good login would pay for guesses at the others."""
        self._failures.pop((address, name), None)

    def _recent(self, key: _Key, now_s: float) -> tuple[int, float]:
        count, last_s = self._failures.get(key, (0, now_s))
        return (count, last_s) if now_s - last_s < _FORGOTTEN_AFTER_S else (0, now_s)
