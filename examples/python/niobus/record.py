"""A message, and the record that carries it."""

import struct
from dataclasses import dataclass, field

from .wire import Fields, Reader, encode_fields, sized

Property = bool | int | float | str

NAME_BYTES_MAX = 255
FIELDS_BYTES_MAX = 64 * 1024
KEY, REPLY_ADDRESS, PERSISTENT, TTL_MS = 1, 2, 5, 7
BOOLEAN, INTEGER, FLOAT, TEXT = 16, 17, 18, 19
FORMATS = {BOOLEAN: ">?", INTEGER: ">q", FLOAT: ">d"}
TAGS = {bool: BOOLEAN, int: INTEGER, float: FLOAT}


@dataclass(frozen=True)
class Message:
    topic: str
    body: bytes = b""
    properties: dict[str, Property] = field(default_factory=dict)
    key: str | None = None
    persistent: bool = False
    ttl_ms: int | None = None
    reply_address: bytes | None = None


def encode_record(message: Message) -> bytes:
    fields = encode_fields(
        {
            KEY: message.key,
            REPLY_ADDRESS: message.reply_address,
            PERSISTENT: message.persistent or None,
            TTL_MS: message.ttl_ms,
        }
    )
    for name, value in message.properties.items():
        if isinstance(value, str):
            tag, packed = TEXT, value.encode()
        else:
            tag = TAGS[type(value)]
            packed = struct.pack(FORMATS[tag], value)
        fields += encode_fields({tag: _encode_name(name) + packed})
    if len(fields) > FIELDS_BYTES_MAX:
        raise ValueError("the properties take over 64 KiB: move some to the body")
    rest = _encode_name(message.topic) + sized(fields) + message.body
    return len(rest).to_bytes(4) + rest


def decode_record(data: bytes) -> Message:
    """Decodes what follows a record's 4 bytes of length."""
    reader = Reader(data)
    topic = _decode_name(reader)
    fields = Fields(reader.sized())
    properties: dict[str, Property] = {}
    for tag, raw in fields.pairs:
        if BOOLEAN <= tag <= TEXT:
            named = Reader(raw)
            name, packed = _decode_name(named), named.rest()
            if tag == TEXT:
                properties.setdefault(name, packed.decode())
            else:
                properties.setdefault(name, struct.unpack(FORMATS[tag], packed)[0])
    return Message(
        topic,
        reader.rest(),
        properties,
        key=fields.text(KEY) or None,
        persistent=bool(fields.number(PERSISTENT)),
        ttl_ms=fields.optional_number(TTL_MS),
        reply_address=fields.raw(REPLY_ADDRESS) or None,
    )


def _encode_name(name: str) -> bytes:
    encoded = name.encode()
    if len(encoded) > NAME_BYTES_MAX:
        raise ValueError(f"{name!r} is longer than {NAME_BYTES_MAX} bytes")
    return bytes([len(encoded)]) + encoded


def _decode_name(reader: Reader) -> str:
    return reader.take(reader.integer(1)).decode()
