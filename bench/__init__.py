"""The benchmark and the soak. They drive the installed `chaingate` command from outside.

Row      one line of work and its target (rows.py)
Case     one process under one kind of request, within a row (load.py)
Sample   what one round of a case measured
Finding  a row's samples held against its target (findings.py)
"""
