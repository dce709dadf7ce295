"""Verifies a receipt's DSSE envelopes with securesystemslib, and prints each signer's name.

Usage: dsse.py RECEIPT
"""

import hashlib
import json
import sys
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from securesystemslib.dsse import Envelope
from securesystemslib.signer import Key, SSlibKey


def main(path: Path) -> None:
    receipt = json.loads(path.read_bytes())
    keys: list[Key] = []
    names: dict[str, str] = {}
    for pem in receipt["certificates"]:
        certificate = x509.load_pem_x509_certificate(pem.encode())
        public = certificate.public_key()
        spki = public.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        pin = "sha256:" + hashlib.sha256(spki).hexdigest()
        scheme = "rsa-pkcs1v15-sha256" if isinstance(public, RSAPublicKey) else None
        keys.append(SSlibKey.from_crypto(public, pin, scheme))
        (name,) = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
        names[pin] = str(name.value)
    for part in ("approval", "cosign"):
        if part in receipt:
            envelope = Envelope.from_dict(receipt[part])
            for pin in envelope.verify(keys, threshold=len(envelope.signatures)):
                print(part, names[pin])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
