"""The version of what a server and its nodes say to each other. Both must have the same."""

from m22_flwr.errors import SettingsError

PROTOCOL = 4
#: What a peer that states no version has at most: that of the release 0.1.0.
UNSTATED = 3


def mismatch(*, server: object = PROTOCOL, node: object = PROTOCOL) -> str | None:
    """The error for two sides of these versions, if they differ."""
    if server == node:
        return None
    return (
        f"The server has version {server} of M22's protocol, and the node version {node}. "
        "Install the same release of m22-flwr on the server and on all nodes."
    )


def check_protocol(*, server: object) -> None:
    """For a node. Raises `SettingsError` unless the server has its protocol."""
    if (text := mismatch(server=server)) is not None:
        raise SettingsError(text)
