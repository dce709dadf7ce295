"""Prints a JWT made by PyJWT.

Usage: machine.py KEY_FILE SUBJECT TENANT AGE_IN_SECONDS LIFE_IN_SECONDS
"""

import sys
import time
import uuid
from pathlib import Path

import jwt


def main(key_file: str, subject: str, tenant: str, age: str, life: str) -> None:
    issued = int(time.time()) - int(age)
    claims = {"sub": subject, "aud": tenant, "jti": str(uuid.uuid4()), "iat": issued, "exp": issued + int(life)}
    print(jwt.encode(claims, Path(key_file).read_text(), algorithm="EdDSA"))


if __name__ == "__main__":
    main(*sys.argv[1:])
