"""A throwaway PostgreSQL server with logical decoding, reached through `psql`."""

import json
import os
import pwd
import shutil
import signal
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.debezium_rig.sandbox import MissingToolError, Sandbox, wait_until
from sketchd.broker.ports import HOST, free_ports

USER = DATABASE = "postgres"
_SETTINGS = {
    "listen_addresses": HOST,
    "unix_socket_directories": "",
    "wal_level": "logical",
    "max_replication_slots": 32,
    "max_wal_senders": 32,
    "fsync": "off",
    # Files in the data folder, which a killed server does not leave behind in /dev/shm.
    "dynamic_shared_memory_type": "mmap",
}


class Postgres:
    """A server that runs within a `with` block."""

    def __enter__(self):
        self._programs = _find_programs()
        (self.port,) = free_ports(1)
        with ExitStack() as stack:
            sandbox = stack.enter_context(Sandbox())
            data, log = sandbox.folder / "data", sandbox.folder / "log"
            owner = _give_to_ordinary_user(sandbox.folder)
            initdb = [self._programs / "initdb", "-N", "-A", "trust", "-U", USER, "-D", data]
            initdb += ["--no-locale", "--encoding=UTF8"]
            if sandbox.start(initdb, log, **owner).wait():
                raise RuntimeError(f"initdb failed:\n{log.read_text()}")
            options = [f"--{k}={v}" for k, v in (_SETTINGS | {"port": self.port}).items()]
            server = sandbox.start(
                [self._programs / "postgres", "-D", data, *options], log, **owner
            )
            stack.callback(sandbox.stop, server, signal.SIGQUIT)
            wait_until(
                lambda: server.poll() is not None or "ready to accept" in log.read_text(),
                "PostgreSQL to start",
            )
            if server.poll() is not None:
                raise RuntimeError(f"PostgreSQL did not start:\n{log.read_text()}")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def run(self, script):
        """Run SQL on a connection of its own, and return what it printed."""
        done = subprocess.run(self._psql(), input=script, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"psql failed: {done.stderr}")
        return done.stdout.strip()

    def rows(self, query):
        return json.loads(self.run(f"SELECT coalesce(json_agg(q), '[]') FROM ({query}) q"))

    @contextmanager
    def session(self):
        """A function that runs SQL on one lasting connection, and returns when it is done."""
        pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        with subprocess.Popen(self._psql(), **pipes, stderr=subprocess.STDOUT, text=True) as psql:

            def run(script):
                print(script, r"\echo done", sep="\n", file=psql.stdin, flush=True)
                output = []
                while (line := psql.stdout.readline()) != "done\n":
                    if not line:
                        raise RuntimeError(f"psql failed: {''.join(output)}")
                    output.append(line)

            yield run

    def _psql(self):
        address = f"postgresql://{USER}@{HOST}:{self.port}/{DATABASE}"
        return [self._programs / "psql", "-XqAt", "--set=ON_ERROR_STOP=1", address]


def _find_programs():
    """Debian keeps the server's programs off the PATH, in a folder for each version."""
    on_path = [Path(found).resolve()] if (found := shutil.which("initdb")) else []
    for initdb in (*on_path, *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))[::-1]):
        if initdb.with_name("psql").exists():
            return initdb.parent
    raise MissingToolError("PostgreSQL is needed; install it, so that `initdb` and `psql` run")


def _give_to_ordinary_user(folder):
    """PostgreSQL refuses to run as root. Returns the options that start it as the new owner."""
    if os.geteuid():
        return {}
    nobody = pwd.getpwnam("nobody")
    os.chown(folder, nobody.pw_uid, nobody.pw_gid)
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
