"""Subject token → grant → access token → the partner's API.

role       finds the route of a call, and removes all that must stay home
partner    sends the call with the token, and answers the challenges of the API
cache      keeps what is known of each subject, and shares one exchange among its callers
chain      the two legs, for any profile
subject    where the subject token comes from
resource   the upstream's metadata
"""
