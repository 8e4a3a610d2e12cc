"""The deployment of docs/deployment.md, set up by the very commands of that page."""

import re
import shutil
from contextlib import ExitStack
from pathlib import Path

from benchmarks.deployment.relay import UNLIMITED, Relay, Speeds
from benchmarks.deployment.terminals import PATIENCE_SECONDS, ROOT, Terminal
from m22_flwr.experiment.errors import RunError
from m22_flwr.experiment.launch.supervisor import free_port, listens

TOOLS = ("bash", "openssl", "ssh-keygen")
#: The guide's name for its SuperLink, in Flower's configuration.
SUPERLINK = "m22-example"


class Site(ExitStack):
    """TLS and node authentication, in a private `home`. Leaving the block ends every process."""

    def __init__(self, home: Path) -> None:
        super().__init__()
        if missing := [tool for tool in TOOLS if not shutil.which(tool)]:
            raise RunError(f"A deployment needs {' and '.join(missing)}: install that first.")
        guide = (ROOT / "docs" / "deployment.md").read_text(encoding="utf-8")
        commands: list[str] = re.findall(r"```sh\n(.*?)```", guide, re.DOTALL)
        self._keys, self._link, self._register, *self.node_commands, self.run_command = commands
        self._home, self._port, self._nodes = home, free_port(), 0

    def terminal(self, name: str, command: str, link_port: int | None = None) -> Terminal:
        """Start a command, with free ports in place of the guide's."""
        command = re.sub(
            r"(?<=[: ])(8000|909\d)\b",
            lambda found: str((link_port or self._port) if found[1] == "8000" else free_port()),
            command,
        )
        return self.enter_context(Terminal(command, self._home, name))

    def complete(self, name: str, command: str, patience: float = PATIENCE_SECONDS) -> str:
        """Run a command to its end, and return its output."""
        terminal = self.terminal(name, command)
        if terminal.exit_code(patience):
            raise RunError(f"The command {name!r} failed:\n{terminal.output}")
        return terminal.output

    def start_superlink(self) -> list[str]:
        """Make keys, start the SuperLink and register the nodes. Returns their ids."""
        self.complete("keys", self._keys)
        self.superlink = self.terminal("superlink", self._link)
        self.superlink.wait_until(lambda: listens(self._port))
        return re.findall(r"SuperNode (\d+) registered", self.complete("register", self._register))

    def start_node(self, command: str, speeds: Speeds = UNLIMITED) -> tuple[Terminal, Relay]:
        """Connect a node, which reaches the SuperLink through a relay of its own."""
        relay = self.enter_context(Relay(self._port, speeds))
        node = self.terminal(f"node{self._nodes}", command, relay.port)
        self._nodes += 1
        node.wait_until(lambda: "SuperNode ID" in node.output)
        return node, relay
