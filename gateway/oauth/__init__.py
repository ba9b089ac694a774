"""The protocols as values and pure functions: no sockets, and the time is an argument.

Each rule lives here once, for the client's side and the server's. A broken rule raises `Invalid`,
and the caller says it in the words that its protocol asks for.
"""
