"""The `gpasql` command, built on the public API of the library."""
