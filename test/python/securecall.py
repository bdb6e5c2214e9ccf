"""A small securecall client, after docs/reference/protocol.md. It does one thing at a time, and lends no callbacks."""

import collections
import contextlib
import datetime
import io
import itertools
import json
import struct

import msgpack
import websockets

WELCOME, LOGIN, LOGGED_IN, LOGOUT, CALL, RESULT, ERROR, CANCEL, ITEM = range(1, 10)
END, CREDIT, STOP, RELEASE, PING, PONG, GOAWAY, CLOSE = range(10, 18)
FIRST_IGNORABLE_KIND = 128
TAGGED, ATTACHMENTS = 1, 2
HEADER = struct.Struct(">IBBI")
MAX_FRAME_BYTES = 4 * 1024 * 1024 + 65546
MIN_ITEM_COST = 1024
WINDOW_BYTES = 16 * 1024
UNDEFINED = msgpack.ExtType(0, b"\0")

Message = collections.namedtuple("Message", "size kind flags id values")


class BigInt(int):
    """An integer that JavaScript sees as a bigint."""


class RemoteError(Exception):
    def __init__(self, failure, thrown=None):
        super().__init__(failure["message"])
        self.failure = failure
        self.thrown = thrown


def flatten(value):
    def tag(*parts):
        return {"$": list(parts)}

    if isinstance(value, BigInt) or (isinstance(value, int) and abs(value) > 2**53):
        return tag("bigint", format(value, "x"))
    if isinstance(value, datetime.datetime):
        return tag("date", round(value.timestamp() * 1000))
    if isinstance(value, set):
        return tag("set", *map(flatten, value))
    if isinstance(value, (list, tuple)):
        return [flatten(item) for item in value]
    if not isinstance(value, dict):
        return value
    is_record = all(isinstance(key, str) for key in value)
    if is_record and not value.keys() & {"$", "__proto__", "constructor"}:
        return {key: flatten(item) for key, item in value.items()}
    return tag("object" if is_record else "map", *(flatten(part) for pair in value.items() for part in pair))


def revive(value, tagged, attachments):
    if value == UNDEFINED:
        return None
    if isinstance(value, list):
        return [revive(item, tagged, attachments) for item in value]
    if not isinstance(value, dict):
        return value
    if not tagged or "$" not in value:
        return {key: revive(item, tagged, attachments) for key, item in value.items()}
    name, *parts = revive(value["$"], tagged, attachments)
    return {
        "bigint": lambda: BigInt(parts[0], 16),
        "date": lambda: datetime.datetime.fromtimestamp(parts[0] / 1000, datetime.timezone.utc),
        "map": lambda: dict(zip(parts[::2], parts[1::2])),
        "object": lambda: dict(zip(parts[::2], parts[1::2])),
        "set": lambda: set(parts),
        "string": lambda: json.loads(parts[0]),
        "buffer": lambda: parts[0],
        "-0": lambda: -0.0,
        "error": lambda: parts[0],
        "attachment": lambda: attachments[parts[0]],
    }[name]()


@contextlib.asynccontextmanager
async def connect(url, tls):
    """`tls` is an ssl.SSLContext, with the client's certificate if it has one."""
    options = {"subprotocols": ["securecall.v1"], "compression": None, "max_size": MAX_FRAME_BYTES}
    async with websockets.connect(url, ssl=tls, **options) as socket:
        connection = Connection(socket)
        connection.welcome = (await connection.receive(0, WELCOME)).values[0]
        connection.login = 1 if connection.welcome["client"] else 0
        yield connection


class Connection:
    def __init__(self, socket):
        self.welcome = None
        self.login = 0
        self._socket = socket
        self._unread = collections.deque()
        self._call_ids = itertools.count(1)
        self._login_ids = itertools.count(2)

    async def log_in(self, token, renew=False):
        login = self.login if renew else next(self._login_ids)
        await self.send(LOGIN, login, {"token": token})
        head = (await self.receive(login, LOGGED_IN)).values[0]
        if "validForMs" not in head:
            raise RemoteError(head)
        self.login = login

    async def log_out(self):
        await self.send(LOGOUT, self.login)

    async def lookup(self, name):
        return (await self.call({"object": "registry"}, "lookup", name))["refs"][0]

    async def call(self, reference, method, *args):
        """A stream in the result is an async iterator, and an object is its reference."""
        call = next(self._call_ids)
        await self.send(CALL, call, [self.login, reference["object"], method], flatten(args), flags=TAGGED)
        answer = await self.receive(call, RESULT, ERROR)
        if answer.kind == ERROR:
            raise self._error(answer)
        return self._body(answer)

    async def release(self, reference):
        await self.send(RELEASE, 0, reference["object"])

    async def send(self, kind, id, *values, flags=0):
        data = b"".join(map(msgpack.packb, values))
        await self._socket.send(HEADER.pack(HEADER.size + len(data), kind, flags, id) + data)

    async def receive(self, id, *kinds):
        while True:
            message = await self._next()
            if message.kind in kinds and message.id == id:
                return message
            if message.kind == CLOSE:
                raise self._error(message)
            if message.kind == PING:
                await self.send(PONG, message.id)
            elif CLOSE < message.kind < FIRST_IGNORABLE_KIND:
                failure = {"code": "UNSUPPORTED_OPERATION", "reason": "unknown-kind", "outcome": "not-run"}
                await self.send(ERROR, message.id, {**failure, "message": "unknown kind"})

    async def _next(self):
        if not self._unread:
            frame, at = await self._socket.recv(), 0
            while at < len(frame):
                size, kind, flags, id = HEADER.unpack_from(frame, at)
                if not HEADER.size <= size <= len(frame) - at:
                    raise ValueError("the size of a message does not fit its frame")
                values = msgpack.Unpacker(io.BytesIO(frame[at + HEADER.size : at + size]))
                self._unread.append(Message(size, kind, flags, id, list(values) if kind <= CLOSE else []))
                at += size
        return self._unread.popleft()

    def _body(self, message):
        pairs = message.values[-2] if message.flags & ATTACHMENTS else []
        attachments = [self._stream(detail) if kind == "stream" else detail for kind, detail in pairs]
        return revive(message.values[-1], message.flags & TAGGED, attachments)

    def _error(self, message):
        return RemoteError(message.values[0], self._body(message) if len(message.values) > 1 else None)

    async def _stream(self, id):
        await self.send(CREDIT, id, WINDOW_BYTES)
        while (message := await self.receive(id, ITEM, END)).kind == ITEM:
            yield self._body(message)
            await self.send(CREDIT, id, max(message.size, MIN_ITEM_COST))
        if message.values:
            raise self._error(message)
