"""The Celery app and its Redis broker, which carries chunk ids and may lose them at any time."""

import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import redis
from celery import Celery
from celery.app.amqp import AMQP
from celery.backends.base import DisabledBackend
from celery.loaders.app import AppLoader
from kombu.exceptions import OperationalError

from cohortq.common.stops import stop_kept
from cohortq.errors import InputError
from cohortq_db.dispatch import Message
from cohortq_db.faults import Outage
from cohortq_db.urls import with_password_quoted

TASK = "cohortq.run_chunk"
_CONNECT_SECONDS = 5
_KEEPALIVES = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 3, "TCP_KEEPCNT": 3}
_NOT_A_URL = "COHORTQ_BROKER_URL is not a Redis URL. Write redis://:password@host:6379/0."


def queue_name(version: str) -> str:
    """Each code version has its own queue, so that old and new workers can share a broker."""
    return "cohortq." + re.sub(r"[^\w.]", "-", version)


def forget_celery_variables() -> None:
    """For a process that is ours alone. Celery lets CELERY_BROKER_URL and its like win over any setting."""
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]


class _Messages(AMQP):  # type: ignore[misc]
    def as_task_v2(self, *arguments: Any, **options: Any) -> Any:
        """The event that a task was sent takes its shadow name too. Flower keeps the name that it hears last."""
        message = super().as_task_v2(*arguments, **options)
        if message.sent_event and message.headers["shadow"]:
            message.sent_event["name"] = message.headers["shadow"]
        return message


class _Loader(AppLoader):  # type: ignore[misc]
    def read_configuration(self, *_: Any) -> None:
        """CELERY_CONFIG_MODULE is another program's."""


class _App(Celery):  # type: ignore[misc]
    """Keeps to our broker in a user's process too, whose CELERY_ variables must be left as they are."""

    def connection_for_write(self, url: str | None = None, **options: Any) -> Any:
        return super().connection_for_write(self.conf["cohortq_broker_url"], **options)

    def _get_backend(self) -> Any:
        return DisabledBackend(self)


def celery_app(url: str, silence_seconds: float) -> Any:
    app = _App("cohortq", broker=url, amqp=_Messages, loader=_Loader, set_as_current=False)
    app.conf.update(
        cohortq_broker_url=url,
        accept_content=["json"],
        task_ignore_result=True,
        task_send_sent_event=True,  # or Flower would hide waiting tasks
        worker_send_task_events=True,
        task_acks_late=True,  # with the next line: a busy process holds no chunk that an idle one could run
        worker_prefetch_multiplier=1,
        task_publish_retry=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={
            **_socket_options(silence_seconds),
            # Leases recover lost work. And a process whose acknowledgement timed out would never get another task.
            "ack_emulation": False,
            # kombu gives up on a request for a task that has gone unanswered for two health checks.
            "health_check_interval": max(1, int(silence_seconds / 4)),
        },
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_proc_alive_timeout=60,
    )
    if url.startswith("rediss:") and "ssl_cert_reqs" not in url:  # kombu would accept any certificate
        import ssl

        app.conf.broker_use_ssl = {"ssl_cert_reqs": ssl.CERT_REQUIRED}
    return app


def _socket_options(silence_seconds: float) -> dict[str, Any]:
    keepalives = {
        getattr(socket, name): value for name, value in _KEEPALIVES.items() if hasattr(socket, name)
    }
    return {
        "socket_connect_timeout": _CONNECT_SECONDS,
        "socket_timeout": max(2.0, silence_seconds / 2),  # longer than a request for a task blocks
        "socket_keepalive": True,
        "socket_keepalive_options": keepalives,
    }


class Broker:
    def __init__(self, url: str, silence_seconds: float = 60) -> None:
        url = with_password_quoted(url)
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("redis", "rediss") or not parts.hostname:
                raise ValueError
            if not re.fullmatch(r"/?\d*", parts.path):
                raise ValueError
            self.name = f"{parts.scheme}://{parts.hostname}:{parts.port or 6379}{parts.path}"
            self._redis = redis.Redis.from_url(url, retry=None, **_socket_options(silence_seconds))
            self._redis.connection_pool.make_connection()  # opens nothing, but tries the query's options
        except (ValueError, TypeError, redis.RedisError):
            raise InputError(_NOT_A_URL) from None
        self.app = celery_app(url, silence_seconds)

    def close(self) -> None:
        self._redis.close()
        self.app.close()

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            with stop_kept():
                yield
        except (redis.RedisError, OperationalError, OSError) as error:
            raise Outage(
                f"the broker {self.name} cannot be used ({str(error).rstrip('.')}). "
                "Check that it is running, and COHORTQ_BROKER_URL."
            ) from None

    def ping(self) -> None:
        with self._reaching():
            self._redis.ping()

    def queued(self, version: str) -> int:
        with self._reaching():
            length = self._redis.llen(queue_name(version))
        assert isinstance(length, int)
        return length

    def send(self, messages: list[Message], version: str) -> None:
        """Flower shows the shadow name and `argsrepr`. Only the name becomes a Prometheus label."""
        with self._reaching(), self.app.connection_for_write() as connection:
            connection.ensure_connection(max_retries=0)
            for message in messages:
                self.app.send_task(
                    TASK,
                    [message.chunk],
                    queue=queue_name(version),
                    connection=connection,
                    shadow=re.sub(r"[^\w .,=+-]", "_", message.study_name),  # safe in a page and in a link
                    argsrepr=f"study {message.study}, chunk {message.chunk}: {message.description}",
                )
