"""Prints a CA certificate with the real issuer's name, and the other P-256 key under which a signature verifies.

Usage: decoy_ca.py CERTIFICATE_OR_DER_CRL ISSUER
Nobody knows that key's private half. The certificate is made to sort before the real issuer's.
"""

import hashlib
import sys
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils

P = 2**256 - 2**224 + 2**192 + 2**96 - 1
ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551


def other_key(signature: bytes, message: bytes, real: ec.EllipticCurvePublicKey) -> ec.EllipticCurvePublicKey:
    """The two keys that verify a signature (r, s) over the hash z add up to -2z/r times the base point."""
    r, _ = utils.decode_dss_signature(signature)
    z = int.from_bytes(hashlib.sha256(message).digest(), "big")
    total = ec.derive_private_key(-2 * z * pow(r, -1, ORDER) % ORDER, ec.SECP256R1()).public_key().public_numbers()
    known = real.public_numbers()
    slope = (total.y + known.y) * pow(total.x - known.x, -1, P) % P
    x = (slope * slope - total.x - known.x) % P
    y = (slope * (total.x - x) - total.y) % P
    return ec.EllipticCurvePublicNumbers(x, y, ec.SECP256R1()).public_key()


def signature_and_message(path: Path) -> tuple[bytes, bytes]:
    if path.suffix == ".crl":
        crl = x509.load_der_x509_crl(path.read_bytes())
        return crl.signature, crl.tbs_certlist_bytes
    certificate = x509.load_pem_x509_certificate(path.read_bytes())
    return certificate.signature, certificate.tbs_certificate_bytes


def main(signed_file: str, issuer_file: str) -> None:
    issuer = x509.load_pem_x509_certificate(Path(issuer_file).read_bytes())
    real = issuer.public_key()
    assert isinstance(real, ec.EllipticCurvePublicKey)
    builder = x509.CertificateBuilder(
        issuer_name=x509.Name.from_rfc4514_string("CN=Nobody"),
        subject_name=issuer.subject,
        public_key=other_key(*signature_and_message(Path(signed_file)), real),
        serial_number=1,
        not_valid_before=issuer.not_valid_before_utc,
        not_valid_after=issuer.not_valid_after_utc,
    ).add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
    signer = ec.generate_private_key(ec.SECP256R1())
    while True:
        decoy = builder.sign(signer, hashes.SHA256())
        if decoy.fingerprint(hashes.SHA256()) < issuer.fingerprint(hashes.SHA256()):
            print(decoy.public_bytes(serialization.Encoding.PEM).decode())
            return


if __name__ == "__main__":
    main(*sys.argv[1:])
