"""Schemathesis hooks: steer calls at things that exist, and away from the credential that makes them.

KNOWN holds JSON: `own`, that credential's id and name, and lists of real `requests`, `credentials` and `policies`.
"""

import json
import os
import zlib
from typing import Any

import schemathesis

KNOWN: dict[str, list[str]] = json.loads(os.environ["KNOWN"])


def steer(generated: object, real: list[str]) -> object:
    """One of `real` for most values, and the same one on every run."""
    number = zlib.crc32(ascii(generated).encode())
    return real[number // 4 % len(real)] if number % 4 else generated


@schemathesis.hook
def before_call(context: schemathesis.HookContext, case: Any, kwargs: dict[str, Any]) -> None:
    for kind in ("requests", "credentials", "policies"):
        if f"/{kind}/" in case.path:
            for name, value in case.path_parameters.items():
                is_own = str(value).strip().casefold() in KNOWN["own"]
                case.path_parameters[name] = KNOWN[kind][0] if is_own else steer(value, KNOWN[kind])
    if isinstance(case.body, dict):
        if case.path == "/v1/requests" and isinstance(case.body.get("operation"), str):
            case.body["operation"] = steer(case.body["operation"], ["open_ticket", "remote_wipe"])
        if isinstance(grants := case.body.get("grants"), list):
            for grant in grants:
                if isinstance(grant, dict) and isinstance(grant.get("role"), str):
                    grant["role"] = steer(grant["role"], ["portal", "auditor"])
