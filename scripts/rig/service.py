"""One `relaymeter serve`, with its processes and its API."""

import http.client
import json
import os
import secrets
import signal
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from .processes import LOOPBACK, Process, RigError, free_port, wait_for

Json = dict[str, Any]

TOKEN = secrets.token_hex(16)
SECRET_KEY = secrets.token_hex(16)
NO_ANSWER, NO_CONNECTION = 0, -1


class Service:
    """Keeps its port and data folder over restarts. `settings` are those of config/relaymeter.toml."""

    process: Process

    def __init__(self, stack: ExitStack, binary: Path, folder: Path, name: str = "node", **settings: str) -> None:
        self.name = name
        self.data_dir = Path(settings.get("data_dir", folder / name))
        self._stack, self._binary, self._log, self._port = stack, binary, folder / f"{name}.log", free_port()
        self.settings_file = folder / f"{name}.toml"
        self.settings_file.touch()
        settings |= {
            "config": str(self.settings_file),
            "listen": f"{LOOPBACK}:{self._port}",
            "data_dir": str(self.data_dir),
            "node_id": name,
            "admin_token": TOKEN,
            "secret_key": SECRET_KEY,
        }
        # Settings meant for a real service, its database above all, must not reach this one.
        self._env = {key: value for key, value in os.environ.items() if not key.startswith("RELAYMETER_")}
        self._env |= {f"RELAYMETER_{key.upper()}": value for key, value in settings.items()}

    def start(self) -> "Service":
        self.process = Process([self._binary, "serve"], self._log, self._env)
        self._stack.callback(self.process.kill)
        wait_for(f"{self.name} to be ready", lambda: self.is_ready() or not self.process.is_alive())
        if not self.process.is_alive():
            raise RigError(f"{self.name} did not start: {self._log.read_text()[-500:]}")
        return self

    def is_ready(self) -> bool:
        return self.request("GET", "/readyz")[0] == 200

    def processes(self, role: str | None = None) -> list[Json]:
        """This node's, as the API lists them, less any that has ended since."""
        family = self.process.family()
        listed = (each for node in self.items("/v1/nodes") if node["id"] == self.name for each in node["processes"])
        return [each for each in listed if each["pid"] in family and role in (None, each["role"])]

    def signal(self, listed: Json, number: signal.Signals) -> None:
        """Signals one of `processes()`."""
        if listed["pid"] not in self.process.family():
            raise RigError(f"the {listed['role']} {listed['pid']} ended by itself")
        os.kill(listed["pid"], number)

    def wait_for_end(self, listed: Json) -> None:
        wait_for(f"the {listed['role']} to end", lambda: listed["pid"] not in self.process.family())

    def reload(self, client: Path) -> subprocess.CompletedProcess[str]:
        """`client` is a binary that works, whatever is at the service's path. It is not given the settings file."""
        command = [str(client), "reload", "--data-dir", str(self.data_dir)]
        env = {key: value for key, value in self._env.items() if key != "RELAYMETER_CONFIG"}
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)

    def request(self, method: str, path: str, body: Json | bytes | None = None) -> tuple[int, Json]:
        """The status, which may be NO_CONNECTION or NO_ANSWER, and the reply."""
        headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
        try:
            with closing(http.client.HTTPConnection(LOOPBACK, self._port, timeout=30)) as connection:
                connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers)
                reply = connection.getresponse()
                return reply.status, json.loads(reply.read() or "{}")
        except ConnectionRefusedError as error:
            return NO_CONNECTION, {"detail": str(error)}
        except (OSError, http.client.HTTPException) as error:
            return NO_ANSWER, {"detail": str(error)}

    def call(self, method: str, path: str, body: Json | bytes | None = None) -> Json:
        status, reply = self.request(method, path, body)
        if not 200 <= status < 300:
            raise RigError(f"{method} {path} on {self.name} gave {status}: {reply}")
        return reply

    def items(self, path: str, **query: str) -> Iterator[Json]:
        """Every item of a list, over all its pages."""
        while True:
            page = self.call("GET", f"{path}?{urlencode(query)}")
            yield from page["items"]
            if page["next"] is None:
                return
            query["cursor"] = page["next"]
