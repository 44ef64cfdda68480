"""Sample keys, times and data, and a strict comparison."""

import base64
import random
import string
from datetime import timedelta

KEY = "current-Qm7vX2pL9zR4tK8wN3yB6hJ1dF5sG0cV"
OLD_KEY = "earlier-H4nW8xC1qT6bZ9kM2vP7gD3jY5fL0rS"
DAY = 24 * 3600


HOUR = timedelta(hours=1)


def random_secrets(count):
    """As keygen, openssl, Django and password managers make them."""
    source = random.Random(0)
    for _ in range(count):
        raw = source.randbytes(32)
        yield from (base64.urlsafe_b64encode(raw).decode(), base64.b64encode(raw).decode())
        yield from (raw.hex(), "/" + base64.b64encode(raw).decode()[1:32])
        yield "".join(source.choices(f"{string.ascii_lowercase}0123456789!@#$%^&*(-_=+)", k=50))
        yield "".join(source.choices(string.printable[:94], k=32))


def noise(size, seed=0):
    """Text that does not compress well."""
    return "".join(random.Random(seed).choices("abcdefghijklmnopqrstuvwxyz0123456789", k=size))


def same(one, other):
    """Equal, and of the same types all the way down."""
    if type(one) is not type(other):
        return False
    if isinstance(one, dict):
        return same(list(one.items()), list(other.items()))
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, set):
        return sorted(map(repr, one)) == sorted(map(repr, other))
    return one == other if isinstance(one, int) else repr(one) == repr(other)
