"""HTTP as bytes on real sockets: a caller, and a scripted server. No library reads them for us.

upstream = await raw_server(world, ok(b"first"), hang)
caller = await connect(world, gateway.port())
assert (await caller.ask(get("/"))).body == b"first"
"""

import asyncio
import json
import re
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass, field

from tests.support.setups import plain

PATIENCE = 20


def get(target="/", *lines, method="GET", host="api.test"):
    head = [f"{method} {target} HTTP/1.1", f"Host: {host}", *lines, "", ""]
    return "\r\n".join(head).encode("latin-1")


def post(body, *lines, target="/", method="POST"):
    return get(target, f"Content-Length: {len(body)}", *lines, method=method) + body


def answer(status, *lines):
    """A response's head, with no header but these."""
    return "\r\n".join([f"HTTP/1.1 {status}", *lines, "", ""]).encode("latin-1")


def ok(body=b"ok", *lines, status="200 OK"):
    return answer(status, f"Content-Length: {len(body)}", *lines) + body


def chunk(data):
    """Of no data, the end of a chunked body."""
    return b"%x\r\n%b\r\n" % (len(data), data)


@dataclass
class Message:
    line: bytes
    fields: list
    body: bytes = b""
    trailers: list = field(default_factory=list)
    wire: "Wire" = field(default=None, repr=False, compare=False)

    def all(self, name):
        return [value for each, value in self.fields if each.lower() == name.lower().encode()]

    @property
    def status(self):
        return int(self.line.split()[1])

    @property
    def target(self):
        return self.line.split(b" ")[1].decode("latin-1")

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def problem(self):
        """The status and the code of an error of the gateway's own."""
        assert self.all("Content-Type") == [b"application/problem+json"], self
        assert self.all("Proxy-Status")[0].startswith(b"chaingate; error=")
        return self.status, self.json["code"]


class Wire:
    """One end of a connection. It reads strictly, so sloppy framing fails the test."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    async def send(self, *pieces):
        """A peer on this loop reads each piece before the next is sent."""
        for piece in pieces:
            if self.writer.is_closing():
                raise ConnectionResetError
            self.writer.write(piece)
            await self.writer.drain()
            for _ in range(3):
                await asyncio.sleep(0)

    async def read(self, size):
        return await asyncio.wait_for(self.reader.readexactly(size), PATIENCE)

    async def _line(self):
        line = (await asyncio.wait_for(self.reader.readuntil(b"\r\n"), PATIENCE))[:-2]
        assert not re.search(rb"[\r\n]", line), line
        return line

    async def _fields(self):
        fields = []
        while line := await self._line():
            name, value = line.split(b":", 1)
            assert re.fullmatch(rb"[\w!#$%&'*+.^`|~-]+", name), line
            fields.append((name, value.strip(b" \t")))
        return fields

    async def head(self):
        return Message(await self._line(), await self._fields(), wire=self)

    async def chunk(self):
        data = await self.read(int(await self._line(), 16))
        assert not data or await self.read(2) == b"\r\n"
        return data

    async def body(self, message):
        lengths, codings = message.all("Content-Length"), message.all("Transfer-Encoding")
        assert len(lengths + codings) <= 1, message
        if codings:
            assert codings == [b"chunked"]
            while data := await self.chunk():
                message.body += data
            message.trailers = await self._fields()
        elif lengths:
            message.body = await self.read(int(lengths[0]))
        elif message.line.startswith(b"HTTP/"):
            message.body = await self.rest()
        return message

    async def response(self, method="GET"):
        message = await self.head()
        assert message.line.startswith(b"HTTP/1.1 "), message
        bodiless = method == "HEAD" or message.status < 200 or message.status in (204, 304)
        return message if bodiless else await self.body(message)

    async def ask(self, *pieces):
        await self.send(*pieces)
        return await self.response("HEAD" if b"".join(pieces).startswith(b"HEAD ") else "GET")

    async def rest(self):
        """All until a clean end. A reset raises."""
        return await asyncio.wait_for(self.reader.read(), PATIENCE)

    async def ended(self):
        """Wait for an end of either kind, and give what came before it."""
        data = b""
        with suppress(ConnectionError):
            while more := await asyncio.wait_for(self.reader.read(2**16), PATIENCE):
                data += more
        return data

    def close(self):
        self.writer.close()

    def reset(self):
        if not self.writer.is_closing():
            sock = self.writer.get_extra_info("socket")
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.writer.transport.abort()


async def connect(world, port, tls=None):
    wire = Wire(*await asyncio.open_connection("127.0.0.1", port, ssl=tls, limit=2**18))
    world.stack.callback(lambda: wire.writer.transport.abort())  # This also keeps it from the GC.
    return wire


class RawServer:
    """Each request takes the next step of `script`, and `default` once that is used up.

    A step is bytes, or a list of pieces, to send when the body has been read; or an async
    function of the wire and the request, called as soon as the head has come.
    """

    def __init__(self, script, default):
        self.script, self.default = list(script), default
        self.seen, self.wires, self.broken = [], [], []
        self._tasks = set()

    @property
    def open(self):
        """How many connections are still being served."""
        return len(self._tasks)

    async def start(self, tls=None, host="127.0.0.1", port=0):
        self._server = await asyncio.start_server(self._accept, host, port, ssl=tls, limit=2**18)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"{'https' if tls else 'http'}://{host}:{self.port}"

    async def stop(self):
        self._server.close()
        for wire in self.wires:
            wire.writer.transport.abort()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accept(self, reader, writer):
        self.wires.append(Wire(reader, writer))
        task = asyncio.create_task(self._serve(self.wires[-1]))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _serve(self, wire):
        try:
            while not wire.writer.is_closing():
                self.seen.append(request := await wire.head())
                step = self.script.pop(0) if self.script else self.default
                if callable(step):
                    await step(wire, request)
                else:
                    await wire.body(request)
                    await wire.send(*([step] if isinstance(step, bytes) else step))
        except (OSError, asyncio.IncompleteReadError):
            pass
        except Exception as failure:
            self.broken.append(failure)
        finally:
            wire.close()


async def raw_server(world, *script, default=None, tls=None, host="127.0.0.1", port=0):
    server = RawServer(script, default or ok())
    await server.start(tls, host, port)
    world.stack.push_async_callback(server.stop)
    world.peers.append(server)
    return server


async def through(world, *script, default=None, **route):
    """A caller, a scripted upstream, and the gateway between them, which only forwards."""
    upstream = await raw_server(world, *script, default=default)
    gateway = await plain(world, upstream.url, **route)
    return await connect(world, gateway.port()), upstream, gateway


# Steps for a party that fails.


async def hang(wire, _):
    """Say nothing until the other side leaves."""
    while await wire.reader.read(2**16):
        pass


async def reset(wire, _):
    wire.reset()


def closing(*pieces):
    async def step(wire, request):
        await wire.body(request)
        await wire.send(*pieces)
        wire.close()

    return step


def endless(start, again, pause=0):
    """With a `pause`, it drips."""

    async def step(wire, _):
        await wire.send(start)
        while True:
            await wire.send(again)
            await asyncio.sleep(pause)

    return step
