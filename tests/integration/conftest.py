from ..support.browsers import chromium, gecko, page  # noqa: F401
from ..support.django_client import ada, either  # noqa: F401
