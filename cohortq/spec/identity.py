"""What makes two studies the same: the spec, the data's content and the code version."""

import hashlib
import json

from cohortq.spec.schema import Spec
from cohortq.version import code_version


def document(spec: Spec) -> str:
    """The spec as JSON, with `like` resolved. The data's content stands for its path."""
    return json.dumps(spec.model_dump(by_alias=True, exclude={"data": {"path"}}))


def fingerprint(spec: Spec, data_hash: str | None) -> str:
    return hashlib.sha256(json.dumps([document(spec), data_hash, code_version()]).encode()).hexdigest()
