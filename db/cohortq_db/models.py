"""The tables. A change here needs a migration in alembic/versions. Times are seconds since 1970, UTC."""

from typing import Any, ClassVar

from sqlalchemy import (
    BigInteger,
    CheckConstraint,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Text,
    UniqueConstraint,
)
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

ACTIVE = ("queued", "running")  # the states of a study whose chunks may be claimed
OPEN = ("waiting", "sent")  # the states of a chunk that may be claimed

_Id = BigInteger().with_variant(Integer, "sqlite")


class Base(DeclarativeBase):
    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
            "ck": "ck_%(table_name)s_%(constraint_name)s",
        }
    )
    type_annotation_map: ClassVar[dict[Any, Any]] = {str: Text, float: Double, int: _Id, bytes: LargeBinary}


def _part_of(table: str, **options: Any) -> Mapped[int]:
    return mapped_column(ForeignKey(f"{table}.id", ondelete="CASCADE"), **options)


class Dataset(Base):
    __tablename__ = "datasets"

    hash: Mapped[str] = mapped_column(primary_key=True)
    row_count: Mapped[int]


class DatasetPart(Base):
    """A Parquet file, in pieces: neither database takes a value over 1 GB."""

    __tablename__ = "dataset_parts"

    hash: Mapped[str] = mapped_column(ForeignKey("datasets.hash", ondelete="CASCADE"), primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    content: Mapped[bytes]


class Study(Base):
    __tablename__ = "studies"
    __table_args__ = (
        CheckConstraint("state IN ('queued', 'running', 'done', 'failed', 'cancelled')", "state"),
        CheckConstraint("(state = 'failed') = (error IS NOT NULL)", "failure_has_a_reason"),
        CheckConstraint("chunks_done BETWEEN 0 AND chunks", "no_chunk_counted_twice"),
        CheckConstraint("replicates_done BETWEEN 0 AND replicates", "no_replicate_counted_twice"),
        {"sqlite_autoincrement": True},
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(index=True)
    kind: Mapped[str]  # cohort or simulation
    fingerprint: Mapped[str] = mapped_column(unique=True)  # of spec, data and code version
    spec: Mapped[str]  # JSON, as text: the order of its keys matters
    dataset: Mapped[str | None] = mapped_column(ForeignKey("datasets.hash"))
    code_version: Mapped[str]
    packages: Mapped[str]  # JSON: the libraries' versions
    priority: Mapped[int]
    state: Mapped[str] = mapped_column(index=True)
    error: Mapped[str | None]
    chunk_size: Mapped[int]  # for any replicates that are added
    chunks: Mapped[int]  # the summary's included
    chunks_done: Mapped[int]
    replicates: Mapped[int]  # over all scenarios
    replicates_done: Mapped[int]
    submitted_at: Mapped[float]  # the latest time
    finished_at: Mapped[float | None]
    owner: Mapped[str | None]  # who submitted it first. Unknown for a study stored before schema 0003


class Submission(Base):
    """When each user last submitted a study. Two users who submit the same one share it."""

    __tablename__ = "submissions"

    study_id: Mapped[int] = _part_of("studies", primary_key=True)
    submitter: Mapped[str] = mapped_column(primary_key=True)
    submitted_at: Mapped[float]


class Chunk(Base):
    """A leased job. A reference is `blocked` until any parts of it are done, and the summary until all else is."""

    __tablename__ = "chunks"
    __table_args__ = (
        CheckConstraint("kind IN ('part', 'reference', 'replicates', 'summary')", "kind"),
        CheckConstraint("state IN ('blocked', 'waiting', 'sent', 'running', 'done', 'failed')", "state"),
        CheckConstraint("(state = 'running') = (token IS NOT NULL)", "running_has_a_token"),
        CheckConstraint("(state = 'running') = (lease_until IS NOT NULL)", "running_has_a_lease"),
        CheckConstraint("state <> 'sent' OR sent_at IS NOT NULL", "sent_has_a_time"),
        UniqueConstraint("study_id", "kind", "scenario", "start"),
        Index(None, "state", "study_id", "id"),
        {"sqlite_autoincrement": True},
    )

    id: Mapped[int] = mapped_column(primary_key=True)
    study_id: Mapped[int] = _part_of("studies")
    kind: Mapped[str]
    scenario: Mapped[str]
    start: Mapped[int]  # the first replicate, or the number of a part
    size: Mapped[int]  # how many replicates
    state: Mapped[str]
    attempts: Mapped[int]
    token: Mapped[str | None]  # of the attempt that may write
    lease_until: Mapped[float | None]
    sent_at: Mapped[float | None]
    worker: Mapped[str | None]
    seconds: Mapped[float | None]
    error: Mapped[str | None]  # of the last attempt that failed


class ChunkOutput(Base):
    """What Batch.encode gives."""

    __tablename__ = "chunk_outputs"

    chunk_id: Mapped[int] = _part_of("chunks", primary_key=True)
    header: Mapped[str]
    numbers: Mapped[bytes]


class ChunkFailure(Base):
    """Failed replicates, counted by reason, so that `status` need not open the outputs."""

    __tablename__ = "chunk_failures"

    chunk_id: Mapped[int] = _part_of("chunks", primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    analysis: Mapped[str]
    reason: Mapped[str]
    replicates: Mapped[int]


class _Summarised:
    study_id: Mapped[int] = _part_of("studies", primary_key=True, sort_order=-2)
    position: Mapped[int] = mapped_column(primary_key=True, sort_order=-1)
    analysis: Mapped[str]


class ResultRow(_Summarised, Base):
    __tablename__ = "result_rows"

    scenario: Mapped[str]
    quantity: Mapped[str]
    strategy: Mapped[str]
    outcome: Mapped[str]
    term: Mapped[str]
    time: Mapped[float | None]
    estimate: Mapped[float | None]
    se: Mapped[float | None]
    lower: Mapped[float | None]
    upper: Mapped[float | None]
    replicates: Mapped[int]
    failed: Mapped[int]
    truth: Mapped[float | None]
    truth_mcse: Mapped[float | None]
    bias: Mapped[float | None]
    bias_mcse: Mapped[float | None]
    relative_bias: Mapped[float | None]
    relative_bias_mcse: Mapped[float | None]
    empirical_se: Mapped[float | None]
    empirical_se_mcse: Mapped[float | None]
    model_se: Mapped[float | None]
    model_se_mcse: Mapped[float | None]
    rmse: Mapped[float | None]
    rmse_mcse: Mapped[float | None]
    coverage: Mapped[float | None]
    coverage_mcse: Mapped[float | None]
    power: Mapped[float | None]
    power_mcse: Mapped[float | None]


class NoteRow(_Summarised, Base):
    __tablename__ = "note_rows"
    __table_args__ = (CheckConstraint("level IN ('warning', 'information')", "level"),)

    scenario: Mapped[str]
    message: Mapped[str]
    level: Mapped[str] = mapped_column(server_default="warning")


class CoefficientRow(_Summarised, Base):
    __tablename__ = "coefficient_rows"

    model: Mapped[str]
    term: Mapped[str]
    estimate: Mapped[float | None]
    se: Mapped[float | None]


class Process(Base):
    """A Celery worker, one of its processes, or a reconciler, and when it last showed a sign of life."""

    __tablename__ = "processes"

    name: Mapped[str] = mapped_column(primary_key=True)
    role: Mapped[str]
    host: Mapped[str]
    code_version: Mapped[str]
    seen_at: Mapped[float]
    trouble: Mapped[str | None]  # why its last task could not run
