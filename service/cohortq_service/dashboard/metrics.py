"""The studies' progress, for Prometheus. Flower serves this with no login, so it names no owner and no result."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from cohortq_db.models import ACTIVE
from cohortq_service.dashboard.contents import Record

_STATES = (*ACTIVE, "done", "failed", "cancelled")
_ENDED_SHOWN = 20  # so that a graph reaches its end, and a large database does not flood Prometheus
_GAUGES = {
    "progress": "The share of its chunks that are done",
    "replicates": "Replicates in all",
    "replicates_done": "Replicates that are done",
    "running": "Chunks that are running",
    "failures": "Failed replicates, once for each analysis",
    "seconds_left": "At the pace of its latest chunks",
}


@dataclass(frozen=True)
class _Studies(Collector):
    records: list[Record] | None

    def collect(self) -> Iterator[GaugeMetricFamily]:
        yield GaugeMetricFamily("cohortq_database_up", "Whether it answers", int(self.records is not None))
        if self.records is None:
            return
        counts = Counter(record["state"] for record in self.records)
        by_state = GaugeMetricFamily("cohortq_studies", "Studies in each state", labels=["state"])
        for state in _STATES:
            by_state.add_metric([state], counts[state])
        yield by_state
        shown = self.records[: sum(counts[state] for state in ACTIVE) + _ENDED_SHOWN]
        for key, meaning in _GAUGES.items():
            gauge = GaugeMetricFamily(f"cohortq_study_{key}", meaning, labels=["id", "study"])
            for record in shown:
                if record[key] is not None:
                    gauge.add_metric([str(record["id"]), record["name"]], record[key])
            yield gauge


def exposition(records: list[Record] | None) -> bytes:
    """`records` has the unfinished studies first, and is None if the database did not answer."""
    return generate_latest(_Studies(records))
