"""The SQL that gpasql runs or exports. `$name` marks a place that the library fills."""
