"""The reconciler keeps the broker in step with the ledger. It holds no state, and several may run at once."""

import logging
import time
from contextlib import suppress

from cohortq.errors import ServiceError
from cohortq_db import dispatch, presence
from cohortq_db.faults import Refusal
from cohortq_db.ledger import Ledger
from cohortq_workers.broker import Broker

logger = logging.getLogger("cohortq")

WINDOW = 16  # chunks in the broker, plus two for each that is running. A new priority waits for no more
_POLL_SECONDS = 0.2


def reconcile(ledger: Ledger, broker: Broker) -> None:
    """One round: recover what was lost, and top up the window."""
    database = ledger.database
    if expired := ledger.expire_leases():
        logger.warning("the lease of %d chunk(s) ran out", expired)
    for version in dispatch.active_versions(database):
        queued = broker.queued(version)
        sent, running = dispatch.in_flight(database, version)
        # A queue is first in, first out, so whatever has left it unclaimed is the oldest. Chunks that are
        # still in it are never sent twice. One that is just about to be claimed may be, which does no harm.
        if sent > queued and (
            lost := dispatch.longest_sent(database, version, sent - queued, ledger.lease_seconds)
        ):
            logger.warning("%d chunk(s) left the broker unclaimed, and will be sent again", len(lost))
            dispatch.unsend(database, lost)
            sent -= len(lost)
        if messages := dispatch.take_waiting(database, version, WINDOW + 2 * running - sent):
            try:
                broker.send(messages, version)
            except ServiceError:
                dispatch.unsend(database, [message.chunk for message in messages])
                raise


def reconcile_forever(ledger: Ledger, broker: Broker) -> None:
    """An outage is logged once, and waited out. A refusal is raised."""
    trouble = None
    due = 0.0
    try:
        while True:
            try:
                reconcile(ledger, broker)
                if time.monotonic() >= due:
                    broker.ping()
                    presence.announce(ledger.database, "reconciler")
                    due = time.monotonic() + presence.EVERY_SECONDS
                if trouble is not None:
                    logger.warning("the database and the broker answer again")
                trouble = None
            except Refusal:
                raise
            except ServiceError as error:
                if str(error) != trouble:
                    logger.warning("%s Trying again.", error)
                trouble = str(error)
                due = 0.0
            time.sleep(_POLL_SECONDS if trouble is None else 1.0)
    finally:
        with suppress(ServiceError):
            presence.withdraw(ledger.database, "reconciler")
