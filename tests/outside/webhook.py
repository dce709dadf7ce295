"""Verifies a delivery with standardwebhooks, and prints its type.

Usage: webhook.py SECRET_FILE HEADERS_AS_JSON BODY
"""

import json
import sys
from pathlib import Path

from standardwebhooks import Webhook


def main(secret_file: str, headers: str, body: str) -> None:
    event = Webhook(Path(secret_file).read_text().strip()).verify(body, json.loads(headers))
    print(event["type"])


if __name__ == "__main__":
    main(*sys.argv[1:])
