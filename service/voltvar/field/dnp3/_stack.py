"""One connection of the opendnp3 library, brought onto the event loop.

The library calls back from a thread of its own, and would reconnect and carry on with its queue. So each
callback only hands plain values to the loop, and a stack is thrown away with its first connection.
"""

import asyncio
import atexit
import contextlib
import socket
from collections.abc import Callable
from typing import Any, NamedTuple

import opendnp3

from voltvar.control.signals import Outcome
from voltvar.field.dnp3._objects import Report, reports
from voltvar.field.links import LinkError
from voltvar.site.dnp3 import Dnp3Link

_CONNECT_AGAIN_S = 0.25
# The library times each answer out. This bounds a task as a whole, which may take many fragments.
_TIMEOUTS_PER_TASK = 8
_KEEP_ALIVE_S = 60.0


class Verdict(NamedTuple):
    """The library's names for how a command's task ended, how far its point got, and the point's status."""

    task: str
    state: str
    status: str


class _Measurements(opendnp3.ISOEHandler):  # type: ignore[misc]
    def __init__(self, deliver: Callable[[list[Report], bool], None]) -> None:
        super().__init__()
        self._deliver = deliver
        self._reports: list[Report] = []

    def BeginFragment(self, info: Any) -> None:
        self._reports = []

    def Process(self, header: Any, items: Any) -> None:
        self._reports += reports(header, items)

    def EndFragment(self, info: Any) -> None:
        self._deliver(self._reports, info.unsolicited)


class _Application(opendnp3.IMasterApplication):  # type: ignore[misc]
    def __init__(self, tell: Callable[[str, str], None]) -> None:
        super().__init__()
        self._tell = tell

    def OnOpen(self) -> None:
        self._tell("OPEN", "SUCCESS")

    def OnClose(self) -> None:
        self._tell("CLOSE", "SUCCESS")

    def OnReceiveIIN(self, iin: Any) -> None:
        if iin.IsSet(opendnp3.IINBit.EVENT_BUFFER_OVERFLOW):
            self._tell("OVERFLOW", "SUCCESS")

    def OnTaskComplete(self, info: Any) -> None:
        self._tell(info.type.name, info.result.name)


class Stack:
    """Takes one request at a time. `on_lost` is told why the connection is of no more use."""

    def __init__(
        self,
        link: Dnp3Link,
        family: socket.AddressFamily,
        host: str,
        on_reports: Callable[[list[Report], bool], None],
        on_lost: Callable[[str], None],
    ) -> None:
        self.is_ready = False
        self.lost_events = False
        """Set when the outstation says that its buffer has overflowed."""
        self._link = link
        self._on_lost = on_lost
        self._loop = asyncio.get_running_loop()
        self._closed = False
        self._awaited: dict[str, asyncio.Future[Any]] = {}
        self._measurements = _Measurements(lambda *told: self._post(on_reports, *told))
        self._application = _Application(lambda *told: self._post(self._hear, *told))
        self._listener = opendnp3.IChannelListener()
        self._manager = opendnp3.DNP3Manager(1)
        # Its thread must be gone before the interpreter is, or a callback would hang the exit.
        atexit.register(self._manager.Shutdown)
        self._channel = self._manager.AddTCPClient(
            "link",
            opendnp3.LogLevels.none(),
            opendnp3.ChannelRetry(_duration(_CONNECT_AGAIN_S), _duration(_CONNECT_AGAIN_S)),
            [opendnp3.IPEndpoint(host, link.port)],
            "::" if family == socket.AF_INET6 else "0.0.0.0",
            self._listener,
        )
        self._master = self._channel.AddMaster("master", self._measurements, self._application, _config(link))

    async def start(self) -> None:
        link = self._link
        opened, polled = self._expect("OPEN"), self._expect("STARTUP_INTEGRITY_POLL")
        self._master.Enable()
        try:
            await self._wait(opened, 1)
        except TimeoutError:
            raise LinkError(f"cannot connect to {link.host}:{link.port}", Outcome.NOT_SENT) from None
        _check_poll(await self._wait(polled))
        self.is_ready = True

    async def scan(self, classes: Any) -> None:
        done = self._expect("USER_TASK")
        self._master.ScanClasses(classes, self._measurements)
        _check_poll(await self._wait(done))

    async def operate(self, command: Any, index: int, select: bool) -> Verdict:
        done = self._expect("COMMAND")

        def finished(result: Any) -> None:
            states = [(point.state.name, point.status.name) for point in result.to_list()]
            self._post(self._settle, "COMMAND", Verdict(result.summary.name, *states[0]))

        (self._master.SelectAndOperate if select else self._master.DirectOperate)(command, index, finished)
        verdict: Verdict = await self._wait(done)
        return verdict

    def close(self, reason: str = "the connection was closed") -> None:
        if self._closed:
            return
        self._closed, self.is_ready = True, False
        atexit.unregister(self._manager.Shutdown)
        self._manager.Shutdown()
        # The library holds the handlers and they hold this, in a ring that Python's collector cannot see.
        del self._master, self._channel, self._manager
        for name in list(self._awaited):
            self._settle(name, LinkError(reason, Outcome.IN_DOUBT))

    def _expect(self, name: str) -> asyncio.Future[Any]:
        future = self._awaited[name] = self._loop.create_future()
        return future

    async def _wait(self, future: asyncio.Future[Any], timeouts: int = _TIMEOUTS_PER_TASK) -> Any:
        async with asyncio.timeout(timeouts * self._link.timeout_s):
            result = await future
        if isinstance(result, LinkError):
            raise result
        return result

    def _post(self, callback: Callable[..., None], *arguments: Any) -> None:
        """The one method that the library's thread calls."""
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(lambda: None if self._closed else callback(*arguments))

    def _settle(self, name: str, result: Any) -> None:
        if (future := self._awaited.pop(name, None)) and not future.done():
            future.set_result(result)

    def _hear(self, name: str, result: str) -> None:
        link = self._link
        self.lost_events |= name == "OVERFLOW"
        if name == "CLOSE":
            reason = f"{link.host}:{link.port} hung up"
        elif result == "FAILURE_RESPONSE_TIMEOUT" and name != "USER_TASK":
            reason = f"outstation {link.outstation} did not answer master {link.master} in time"
        else:
            self._settle(name, result)
            return
        self.close(reason)
        self._on_lost(reason)


def _check_poll(result: str) -> None:
    if result == "FAILURE_RESPONSE_TIMEOUT":
        raise TimeoutError
    if result != "SUCCESS":
        told = result.removeprefix("FAILURE_").lower().replace("_", " ")
        raise LinkError(f"a poll failed: {told}", Outcome.NOT_SENT)


def _duration(seconds: float) -> Any:
    return opendnp3.TimeDuration.Milliseconds(round(1000 * seconds))


def _config(link: Dnp3Link) -> Any:
    config = opendnp3.MasterStackConfig()
    config.link.LocalAddr, config.link.RemoteAddr = link.master, link.outstation
    config.link.Timeout, config.link.KeepAliveTimeout = _duration(link.timeout_s), _duration(_KEEP_ALIVE_S)
    config.master.responseTimeout = config.master.taskStartTimeout = _duration(link.timeout_s)
    # The library would poll without pause, and starve all else, for as long as an outstation leaves this set.
    config.master.integrityOnEventOverflowIIN = False
    # The outstation's clock belongs to the utility's own master.
    config.master.timeSyncMode = opendnp3.TimeSyncMode.__members__["None"]
    return config
