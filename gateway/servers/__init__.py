"""Talking to authorization servers.

Server    one entry of `servers`: its metadata, its keys, and its endpoints
Document  something fetched from a server and kept fresh
Endpoint  a place that takes authenticated forms, with its own back-off
"""
