"""`python -m gpasql` is the `gpasql` command."""

from importlib import import_module

import_module("gpasql.cli.main").main()
