"""Token → a decision: identity headers for the workload, or a challenge for the caller.

role       finds the route of a call, and forwards it or answers it
gate       one route: headers for the workload, or a refusal
guard      its checks, in order: token, proof, scope, level, claims
tokens     what is remembered of a token: that its issuer vouches for it, and no more
answers    a refusal as OAuth says it
identity   claims as headers
resources  the protected resource metadata
"""
