"""What can go wrong."""

from enum import IntEnum


class Code(IntEnum):
    """The codes that this client raises or acts on. protocol.md lists them all."""

    LINK_LOST = 100
    BAD_MAGIC = 101
    BAD_CRC = 102
    DATAGRAM_TOO_LARGE = 103
    HEARTBEAT_TIMEOUT = 105
    CLOSED = 200
    PROTOCOL_VIOLATION = 204
    MESSAGE_TOO_LARGE = 302
    STORE_FULL = 313
    STORE_FAILED = 314


class NiobusError(Exception):
    """A failure. Below code 300 the client is finished; from 300, one call failed."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(f"{text} (code {code})")
        self.code = code


class GapError(Exception):
    """The broker dropped messages at this point. The subscription goes on."""

    def __init__(self, count: int) -> None:
        super().__init__(f"{count or 'some'} messages were dropped")
        self.count = count
