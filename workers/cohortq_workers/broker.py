"""The Celery app and its Redis broker, which carries chunk ids and may lose them at any time."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import redis
from celery import Celery
from celery.app.amqp import AMQP
from kombu.exceptions import OperationalError

from cohortq.errors import InputError, ServiceError
from cohortq_db.dispatch import Message

TASK = "cohortq.run_chunk"
_TIMEOUTS: dict[str, Any] = {"socket_connect_timeout": 5, "socket_timeout": 30}


def queue_name(version: str) -> str:
    """Each code version has its own queue, so that old and new workers can share a broker."""
    return "cohortq." + re.sub(r"[^\w.]", "-", version)


class _Messages(AMQP):  # type: ignore[misc]
    def as_task_v2(self, *arguments: Any, **options: Any) -> Any:
        """The event that a task was sent takes its shadow name too. Flower keeps the name that it hears last."""
        message = super().as_task_v2(*arguments, **options)
        if message.sent_event and message.headers["shadow"]:
            message.sent_event["name"] = message.headers["shadow"]
        return message


def celery_app(url: str) -> Any:
    app = Celery("cohortq", broker=url, amqp=_Messages, set_as_current=False)
    app.conf.update(
        accept_content=["json"],
        task_ignore_result=True,
        task_send_sent_event=True,  # or Flower would hide waiting tasks
        worker_send_task_events=True,
        task_acks_late=True,  # with the next line: a busy process holds no chunk that an idle one could run
        worker_prefetch_multiplier=1,
        task_publish_retry=False,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        broker_transport_options={"socket_connect_timeout": _TIMEOUTS["socket_connect_timeout"]},
        worker_cancel_long_running_tasks_on_connection_loss=False,
        worker_proc_alive_timeout=60,
    )
    if url.startswith("rediss:") and "ssl_cert_reqs" not in url:  # kombu would accept any certificate
        import ssl

        app.conf.broker_use_ssl = {"ssl_cert_reqs": ssl.CERT_REQUIRED}
    return app


class Broker:
    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("redis", "rediss") or not parts.hostname:
                raise ValueError
            self.name = f"{parts.scheme}://{parts.hostname}:{parts.port or 6379}{parts.path}"
            self._redis = redis.Redis.from_url(url, retry=None, **_TIMEOUTS)
        except ValueError:
            raise InputError(
                "COHORTQ_BROKER_URL is not a Redis URL. Write redis://:password@host:6379/0."
            ) from None
        self.app = celery_app(url)

    def close(self) -> None:
        self._redis.close()
        self.app.close()

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (redis.RedisError, OperationalError, OSError) as error:
            raise ServiceError(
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
