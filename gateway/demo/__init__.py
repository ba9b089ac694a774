"""Two trust domains on loopback, each a real `chaingate run` on a config file of this package.

standins   the login provider and the two applications: all that is not the real thing
domains    starts and stops it all, and reads the processes' logs
witness    makes one call, and gathers what it left behind
stories    checks that against each story, and tells it
serve      stays up for the user's own calls
teller     the screen
"""


class WentWrong(Exception):
    """The demo did not see what it was about to say."""
