"""Payloads of any release, as users store them.

reading      `decode`
description  an account of a payload's bytes
version_1    the replies of version 1
factors      the low-rank factors of version 3
"""
