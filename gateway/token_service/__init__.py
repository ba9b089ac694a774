"""A narrow token endpoint that stands beside an identity provider and trusts its tokens.

role          HTTP: metadata, the key set, and the endpoint that hands a TokenRequest to one of
transactions    subject token → Txn-Token
issuing         subject token → grant, under a `grants_to` agreement
broker          subject token → the partner's access token
redeeming       grant → access token, under a `grants_from` agreement
"""
