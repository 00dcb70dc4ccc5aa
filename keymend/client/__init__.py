"""Provides the clients, blocking and async, by which a QKD node calls its own daemon."""

from keymend.client.asynchronous import AsyncClient
from keymend.client.blocking import Client
from keymend.client.connection import Config
from keymend.client.messages import KeymendError, Status
from keymend.inputs.keys import Key
from keymend.results import Result, Secret

__all__ = ["AsyncClient", "Client", "Config", "Key", "KeymendError", "Result", "Secret", "Status"]
