"""Varints and fields, from which datagrams and records are built."""

from enum import IntEnum

VARINT_BYTES_MAX = 4


class Kind(IntEnum):
    HELLO = 1
    WELCOME = 2
    HEARTBEAT = 3
    CLOSE = 4
    PUBLISH = 16
    FLUSH = 17
    WANT = 18
    GIVE_BACK = 19
    SUBSCRIBE = 20
    UNSUBSCRIBE = 21
    CONSUMED = 22
    CALL = 24
    ACK = 25
    DELIVER = 64
    RECEIPT = 65
    REFUSED = 66
    CREDIT = 67
    HOLD = 68
    RELEASE = 69
    DONE = 70
    GAP = 71
    STORED = 74
    ENDED = 75


def sized(value: bytes) -> bytes:
    """Puts a varint length before the value."""
    prefix, length = bytearray(), len(value)
    while length >= 0x80:
        prefix.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*prefix, length]) + value


def encode_fields(fields: dict[int, int | str | bytes | None]) -> bytes:
    """Encodes values by tag, and leaves out those that are None."""
    encoded = b""
    for tag, value in fields.items():
        if isinstance(value, int):
            value = value.to_bytes(8).lstrip(b"\0")
        elif isinstance(value, str):
            value = value.encode()
        if value is not None:
            encoded += bytes([tag]) + sized(value)
    return encoded


class Reader:
    """Takes bytes from the front. Raises ValueError if they run out."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0

    def __len__(self) -> int:
        return len(self._data) - self._offset

    def take(self, count: int) -> bytes:
        if count > len(self):
            raise ValueError("a length runs past the end")
        self._offset += count
        return self._data[self._offset - count : self._offset]

    def integer(self, width: int) -> int:
        return int.from_bytes(self.take(width))

    def sized(self) -> bytes:
        length = 0
        for index in range(VARINT_BYTES_MAX):
            byte = self.integer(1)
            length |= (byte & 0x7F) << 7 * index
            if byte < 0x80:
                return self.take(length)
        raise ValueError("a varint is too long")

    def rest(self) -> bytes:
        return self.take(len(self))


class Fields:
    """Decoded fields. One that is absent reads as 0 or empty."""

    def __init__(self, data: bytes) -> None:
        reader = Reader(data)
        self.pairs: list[tuple[int, bytes]] = []
        while reader:
            self.pairs.append((reader.integer(1), reader.sized()))
        self._by_tag = dict(self.pairs)

    def raw(self, tag: int) -> bytes:
        return self._by_tag.get(tag, b"")

    def text(self, tag: int) -> str:
        return self.raw(tag).decode()

    def number(self, tag: int) -> int:
        return int.from_bytes(self.raw(tag))

    def optional_number(self, tag: int) -> int | None:
        return self.number(tag) if tag in self._by_tag else None
