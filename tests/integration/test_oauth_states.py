"""The manual's way out of a session that abandoned OAuth logins have filled, in Django."""

import pytest
from django.test import Client

from cookiesession import PrivateCodec

from ..support.django_client import visit, with_ours
from ..support.manual import blocks
from ..support.samples import KEY


@pytest.mark.filterwarnings("ignore")  # Authlib's own deprecations.
def test_pruning_frees_a_full_django_session():
    from authlib.integrations.django_client import OAuth

    names = {}
    exec("\n".join(blocks("docs/troubleshooting.md")), names)
    provider = OAuth().register(
        "provider",
        client_id="1234567890-abcdefghijklmnopqrstuvwxyz.apps.example",
        authorize_url="https://accounts.example/o/oauth2/v2/auth",
        client_kwargs={"scope": "openid email profile"},
    )

    def log_in(request):
        provider.authorize_redirect(request, "https://shop.example/auth/callback")

    def prune_and_log_in(request):
        names["prune_oauth_states"](request.session)
        log_in(request)

    with with_ours(COOKIESESSION_CODEC=PrivateCodec(KEY)):
        client = Client()
        unpruned = [visit(client, log_in).status_code for _ in range(10)]
        pruned = [visit(client, prune_and_log_in).status_code for _ in range(10)]
    assert unpruned[0] == 200
    assert unpruned[-1] == 500
    assert pruned == [200] * 10
