"""HTTP alone: listen, match, forward, stream, tunnel. It knows no OAuth.

Listener  accepts connections, and hands each request to a role as a Call
Call      a Request that can be answered, and whose Body can be read
Router    finds the route of a Request
Upstream  sends a Call on through the Pool, and gives a Response to `relay`
Reply     an answer of the gateway's own
"""
