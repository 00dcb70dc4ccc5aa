"""A QKD node's client for its own daemon, blocking and async."""

from keymend.client.asynchronous import AsyncClient
from keymend.client.blocking import Client
from keymend.client.connection import Config
from keymend.client.messages import KeymendError, Result, Secret, Status
from keymend.common.bits import Key

__all__ = ["AsyncClient", "Client", "Config", "Key", "KeymendError", "Result", "Secret", "Status"]
