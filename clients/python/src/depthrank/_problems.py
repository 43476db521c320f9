"""Reads JSON answers, and the problems that a server or a proxy reports."""

import json
from contextlib import suppress
from typing import Any

from ._errors import DepthRankError


def parse(status: int, content: bytes) -> dict[str, Any]:
    """What a proxy says in its own way becomes a problem too."""
    with suppress(ValueError):
        answer = json.loads(content or b"{}")
        if isinstance(answer, dict) and (status < 300 or {"code", "detail", "status"} <= answer.keys()):
            return answer
    detail = f"the answer is not depthrank's: {status} {content[:200]!r}"
    if status < 300:
        raise DepthRankError("unreachable", detail, status)
    return {"code": "busy" if status == 429 else "unreachable", "detail": detail, "status": status}


def as_error(problem: dict[str, Any]) -> DepthRankError:
    return DepthRankError(problem["code"], problem["detail"], problem["status"], problem.get("options", ()))


def is_transient(error: DepthRankError) -> bool:
    """Whether a later attempt or another replica may do better. A replica may lack what another one has stored."""
    return error.status is None or error.status in (404, 429) or error.status >= 500
