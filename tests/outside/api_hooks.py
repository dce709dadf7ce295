"""Schemathesis hooks: steer calls at things that exist, and away from the credential that makes them.

KNOWN holds JSON: `own`, that credential's id and name, and lists of real `requests`, `credentials` and `policies`.
SURE_CALLS holds JSON too: for some routes, the `path` parameters and the `body` to send until a call succeeds.
"""

import json
import os
import zlib
from collections.abc import Sequence
from typing import Any

import schemathesis

KNOWN: dict[str, list[str]] = json.loads(os.environ["KNOWN"])
SURE_CALLS: dict[str, dict[str, Any]] = json.loads(os.environ["SURE_CALLS"])
# Values that a schema cannot describe, since they depend on the tenant.
FIELDS: dict[str, Sequence[object]] = {
    "operation": ["open_ticket", "remote_wipe"],
    "name": [f"caller-{number}" for number in range(50)],
    "grants": [[{"role": "portal"}], [{"role": "executor", "operations": ["remote_wipe"]}]],
}


def steer(generated: object, real: Sequence[object], context: object = None) -> object:
    """One of `real` for most values, and the same one on every run."""
    number = zlib.crc32(ascii((generated, context)).encode())
    return real[number // 4 % len(real)] if number % 4 else generated


def route(case: Any) -> str:
    return f"{case.method.upper()} {case.path}"


@schemathesis.hook
def after_call(context: schemathesis.HookContext, case: Any, response: Any) -> None:
    # Some calls go without the credential on purpose, so a sure call is repeated until it is taken.
    if response.status_code < 300:
        SURE_CALLS.pop(route(case), None)


@schemathesis.hook
def before_call(context: schemathesis.HookContext, case: Any, kwargs: dict[str, Any]) -> None:
    sure = SURE_CALLS.get(route(case))
    if sure is not None:
        case.path_parameters = sure.get("path", {})
        case.query = {}
        for name in [name for name in case.headers if name.lower() != "authorization"]:
            del case.headers[name]
        if "body" in sure:
            case.body = sure["body"]
            case.media_type = "application/json"
        return
    for kind in ("requests", "credentials", "policies"):
        if f"/{kind}/" in case.path:
            for name, value in case.path_parameters.items():
                is_own = str(value).strip().casefold() in KNOWN["own"]
                case.path_parameters[name] = KNOWN[kind][0] if is_own else steer(value, KNOWN[kind])
    if case.path == "/v1/auth/roles/{name}":
        case.path_parameters["name"] = steer(case.path_parameters.get("name"), ["first", "second", "admin"])
    # A size that the log has not passed would make the call wait.
    if case.path == "/v1/activity" and case.query and str(case.query.get("after")).isdecimal():
        case.query["after"] = 0
    if case.path == "/console/{file}":
        case.path_parameters["file"] = steer(case.path_parameters.get("file"), ["app.js", "style.css", "icon.svg"])
    if case.path in ("/v1/console/session", "/v1/console/sign-in"):
        case.headers["X-Countersign-Console"] = "1"
    if isinstance(case.body, dict):
        for field, real in FIELDS.items():
            if field in case.body:
                case.body[field] = steer(case.body[field], real, case.body)
