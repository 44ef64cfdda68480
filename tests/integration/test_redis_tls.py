"""`rediss://` checks the certificate and the name in it, on every version of redis-py."""

import ipaddress
from datetime import datetime, timedelta, timezone

import pytest
import redis
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from cookiesession.revocation import RedisRevocations

from ..support.servers import free_port, redis_server

RIGHT_NAME = x509.IPAddress(ipaddress.ip_address("127.0.0.1"))
WRONG_NAME = x509.DNSName("another.example")


def write_certificate(path, name):
    """A self-signed certificate and its key, in one file."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name.from_rfc4514_string("CN=Test")
    now, day = datetime.now(timezone.utc), timedelta(days=1)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([name]), critical=False)
    pem = serialization.Encoding.PEM
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + private)


@pytest.fixture(autouse=True)
def the_default_of_redis_py_5(monkeypatch):
    """So that these tests can fail on a later version too."""
    init = redis.SSLConnection.__init__

    def with_the_old_default(self, ssl_check_hostname=False, **options):
        init(self, ssl_check_hostname=ssl_check_hostname, **options)

    monkeypatch.setattr(redis.SSLConnection, "__init__", with_the_old_default)


@pytest.mark.parametrize(
    ("name", "query", "options", "connects"),
    [
        (RIGHT_NAME, "", {}, True),
        (WRONG_NAME, "", {}, False),
        (WRONG_NAME, "?ssl_cert_reqs=optional", {}, False),
        (WRONG_NAME, "?ssl_check_hostname=false", {}, True),
        (WRONG_NAME, "", {"ssl_check_hostname": False}, True),
        (WRONG_NAME, "?ssl_cert_reqs=none", {}, True),
        (WRONG_NAME, "", {"ssl_cert_reqs": None}, True),
    ],
)
def test_the_name_is_checked_unless_the_app_says_not_to(tmp_path, name, query, options, connects):
    path, port = tmp_path / "server.pem", free_port()
    write_certificate(path, name)
    tls = f"tls-port {port}\ntls-cert-file {path}\ntls-key-file {path}\ntls-auth-clients no"
    url = f"rediss://127.0.0.1:{port}{query}"
    store = RedisRevocations.from_url(url, ssl_ca_certs=str(path), **options)
    with redis_server(tmp_path, more=tls):
        if connects:
            assert not store.is_revoked("a")
        else:
            with pytest.raises(redis.ConnectionError, match="mismatch"):
                store.is_revoked("a")
