"""What makes two studies the same: the spec, the data's content and the code version."""

import hashlib
import json
from typing import Any

from cohortq.spec.schema import Source, Spec
from cohortq.version import code_version


def document(spec: Spec) -> str:
    """The spec as JSON, with `like` resolved. The data's content stands for its files, and how they were read."""
    file = dict.fromkeys(Source.model_fields, True)
    files: Any = {"data": {**file, "exported": True, "jobs": {**file, "matrix": file}}}
    return json.dumps(spec.model_dump(by_alias=True, exclude=files))


def fingerprint(spec: Spec, data_hash: str | None) -> str:
    """Labels change no number, so changing them must not cost a new bootstrap."""
    unlabelled = document(spec.model_copy(update={"labels": {}}))
    return hashlib.sha256(json.dumps([unlabelled, data_hash, code_version()]).encode()).hexdigest()
