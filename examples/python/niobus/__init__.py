"""A small asyncio client for niobus, written from protocol.md.

It leaves out TLS and resuming. When the connection is lost, every waiting call
raises NiobusError, and a message without a receipt may or may not have arrived.
"""

from .client import Client, connect
from .errors import Code, GapError, NiobusError
from .record import Message
from .subscription import Delivery, Subscription

__all__ = [
    "Client",
    "Code",
    "Delivery",
    "GapError",
    "Message",
    "NiobusError",
    "Subscription",
    "connect",
]
