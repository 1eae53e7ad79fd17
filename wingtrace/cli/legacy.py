"""The commands that have no options type yet."""

from importlib import import_module
from typing import Any


def function_of(name: str) -> Any:
    return getattr(import_module(f"wingtrace.cli.{name.split()[0]}"), name.split()[-1])
