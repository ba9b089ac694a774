"""Finding out why a chain is broken, for `trace` and `check --live`. Nothing here prints."""
