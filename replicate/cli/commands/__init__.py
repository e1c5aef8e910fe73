"""The commands. Importing a module here adds its own to the application."""

import pkgutil
from importlib import import_module

from replicate.cli.app import app

__all__ = ["app"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
