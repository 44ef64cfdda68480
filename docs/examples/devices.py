"""List a Django user's devices, and end one. Put this in an app's models.py, and migrate.

In MIDDLEWARE, put "yourapp.models.DeviceMiddleware" in place of the session middleware, and set:

COOKIESESSION_VALIDATE = "yourapp.models.validate"
"""

from typing import Any
from uuid import UUID, uuid4

from django.conf import settings
from django.contrib.auth import HASH_SESSION_KEY, SESSION_KEY, get_user_model, user_logged_in
from django.db import models
from django.db.models.signals import pre_save
from django.dispatch import receiver
from django.http import HttpRequest
from django.utils import timezone

from cookiesession import Record
from cookiesession.django import SessionMiddleware


class Device(models.Model):
    token = models.UUIDField(primary_key=True, default=uuid4)
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    name = models.TextField()
    since = models.DateTimeField(auto_now_add=True)
    # These two are as in the device's latest cookie.
    ends = models.DateTimeField()
    session_hash = models.TextField()  # Django's, which changes with the password.

    def is_live(self) -> bool:
        user = self.user
        hashes = [user.get_session_auth_hash(), *user.get_session_auth_fallback_hash()]
        return bool(user.is_active and self.session_hash in hashes and timezone.now() < self.ends)


def devices_of(user_id: Any) -> list[Device]:
    rows = Device.objects.filter(user=user_id).select_related("user")
    return [device for device in rows if device.is_live()]


def end_device(user_id: Any, token: UUID) -> None:
    Device.objects.filter(user=user_id, token=token).delete()


def validate(record: Record) -> bool:
    """Accept only a login that `devices_of` lists, so that none can hide from its user."""
    if SESSION_KEY not in record.data:
        return True
    # A login from before this code has no token, so its user must log in again.
    row = Device.objects.filter(user=record.data[SESSION_KEY], token=record.data.get("device"))
    return any(device.is_live() for device in row.select_related("user"))


@receiver(user_logged_in)
def add_device(request: HttpRequest | None, user: Any, **kwargs: Any) -> None:
    if request and "device" not in request.session:  # Channels gives no request.
        Device.objects.filter(user=user, ends__lte=timezone.now()).delete()
        device = Device.objects.create(
            user=user,
            name=request.headers.get("User-Agent", "")[:200],
            ends=request.session.get_expiry_date(),
            session_hash=request.session[HASH_SESSION_KEY],
        )
        request.session["device"] = device.token


@receiver(pre_save)
def end_devices_when_disabled_or_enabled(instance: Any, **kwargs: Any) -> None:
    if isinstance(instance, get_user_model()):  # Naming a sender would miss its proxy models.
        rows = Device.objects.filter(user=instance.pk)
        rows.exclude(user__is_active=instance.is_active).delete()


def login_in(session: Any) -> dict[str, Any]:
    return {"token": session.get("device"), "session_hash": session.get(HASH_SESSION_KEY, "")}


class DeviceMiddleware(SessionMiddleware):
    """Keeps a device's row in step with its cookie."""

    def process_request(self, request: Any) -> None:
        super().process_request(request)
        request.login_on_arrival = login_in(request.session)
        request.session.accessed = False  # Or every response would get Vary: Cookie.

    def process_response(self, request: Any, response: Any) -> Any:
        response = super().process_response(request, response)
        if settings.SESSION_COOKIE_NAME not in response.cookies:
            return response

        # A row is found by its hash too, so a cookie from before a password change cannot touch it.
        before, after = request.login_on_arrival, login_in(request.session)
        row = Device.objects.filter(**before)
        if after["token"] != before["token"]:  # A logout, or a new login.
            row.delete()
            row = Device.objects.filter(**after)
        if after["token"]:
            row.update(ends=request.session.get_expiry_date(), session_hash=after["session_hash"])
        return response
