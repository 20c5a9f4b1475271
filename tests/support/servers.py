"""Real servers on loopback."""

import base64
import http.client
import json
import os
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil
import psycopg
import redis

from cohortq_service.up.postgres import postgres_programs
from cohortq_service.up.valkey import valkey_program


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def eventually(test, seconds=120, errors=()):
    """The first true value of `test`. The limit only keeps a broken run from hanging."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if found := test():
                return found
        except errors:
            if time.monotonic() > deadline:
                raise
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def gone(processes):
    """Wait for these processes to end. An orphan may stay a zombie where nothing reaps it."""

    def ended():
        return not any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in processes)

    return eventually(ended, 60, psutil.NoSuchProcess)


def fetch(url, login=None, **headers):
    """The status and text of a page on loopback, once its server is up."""
    headers |= {"Authorization": "Basic " + base64.b64encode(login.encode()).decode()} if login else {}

    def get():
        with closing(http.client.HTTPConnection(url.split("/")[2], timeout=30)) as connection:
            connection.request("GET", "/" + url.split("/", 3)[3], headers=headers)
            response = connection.getresponse()
            return response.status, response.read().decode()

    return eventually(get, 60, ConnectionError)


def flower_tasks(port, login=None):
    query = (
        "draw=1&start=0&length=1000&search[value]=&order[0][column]=0&columns[0][data]=name&order[0][dir]=asc"
    )
    return json.loads(fetch(f"http://127.0.0.1:{port}/tasks/datatable?{query}", login)[1])["data"]


def own_folder(name):
    """A new folder, and how to run a server in it. PostgreSQL and PgBouncer refuse root."""
    folder = Path(tempfile.mkdtemp(prefix=f"cohortq-{name}-"))
    if os.geteuid() != 0:
        return folder, {"cwd": folder}
    shutil.chown(folder, "nobody")
    return folder, {"cwd": folder, "user": "nobody"}


class Postgres:
    def __init__(self, user="postgres", password="secret-of-the-tests", durable=False, connections=100):
        self._durable = durable
        self._connections = connections
        self.user, self.password, self.port = user, password, free_port()
        self._folder, self._as = own_folder("postgres")
        (self._folder / "password").write_text(password)
        self.programs = postgres_programs()
        options = f"-D data -U {user} --pwfile=password -A scram-sha-256 -E utf8 --no-sync --locale=C".split()
        subprocess.run([self.programs / "initdb", *options], check=True, capture_output=True, **self._as)
        self.start()

    def start(self):
        options = [
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-k",
            "",
            f"--max_connections={self._connections}",
            *["-F"] * (not self._durable),
        ]
        self._server = subprocess.Popen(
            [self.programs / "postgres", *options], stderr=subprocess.DEVNULL, **self._as
        )
        eventually(lambda: self.execute("SELECT 1"), 60, psycopg.OperationalError)

    def url(self, database):
        return f"postgresql://{self.user}:{self.password}@127.0.0.1:{self.port}/{database}"

    def execute(self, statement, database="postgres"):
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            return connection.execute(statement)

    def new_database(self, name=None, options=""):
        name = name or f"test_{secrets.token_hex(4)}"
        self.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def stop(self, how=signal.SIGINT):
        """SIGQUIT is a crash, from which it must recover."""
        self._server.send_signal(how)
        self._server.wait()

    def close(self):
        self.stop(signal.SIGQUIT)
        shutil.rmtree(self._folder)


class Valkey:
    def __init__(self):
        self.port = free_port()
        self.url = f"redis://:secret-of-the-tests@127.0.0.1:{self.port}/0"
        self.client = redis.Redis.from_url(self.url, retry=None)
        self.start()

    def start(self):
        options = [
            "--bind",
            "127.0.0.1",
            "--port",
            str(self.port),
            "--save",
            "",
            "--requirepass",
            "secret-of-the-tests",
        ]
        self._server = subprocess.Popen([valkey_program(), *options], stdout=subprocess.DEVNULL)
        eventually(self.client.ping, 60, redis.ConnectionError)

    def stop(self):
        self._server.kill()
        self._server.wait()

    def close(self):
        self.client.close()
        self.stop()


class PgBouncer:
    """In transaction mode, with two sessions for all its clients, which it takes in turn."""

    program = shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")

    def __init__(self, postgres):
        self.port = free_port()
        self._folder, run_as = own_folder("pgbouncer")
        (self._folder / "users").write_text(f'"{postgres.user}" "{postgres.password}"\n')
        (self._folder / "ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n"
            f"listen_port = {self.port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\n"
            "pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\n"
        )
        self._server = subprocess.Popen([self.program, "ini"], stderr=subprocess.DEVNULL, **run_as)
        eventually(lambda: socket.create_connection(("127.0.0.1", self.port)).close() is None, 60, OSError)

    def close(self):
        self._server.kill()
        self._server.wait()
        shutil.rmtree(self._folder)


class Relay:
    """Stands before a server. After `silence`, the connections that were open carry nothing, and are never reset."""

    def __init__(self, port):
        self._target = port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = []
        self._era = 0
        threading.Thread(target=self._accept, daemon=True).start()

    def instead_of(self, url):
        return url.replace(f":{self._target}/", f":{self.port}/")

    def silence(self):
        self._era += 1

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    server = socket.create_connection(("127.0.0.1", self._target))
                except OSError:
                    client.close()
                    continue
                self._sockets = [*(end for end in self._sockets if end.fileno() >= 0), client, server]
                for ends in ((client, server), (server, client)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._carry, args=(*ends, self._era), daemon=True).start()

    def _carry(self, source, sink, era):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if era == self._era:
                    sink.sendall(data)
        if era == self._era:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)
        source.close()

    def close(self):
        for end in (self._listener, *self._sockets):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()
