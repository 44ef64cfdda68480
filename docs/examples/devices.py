"""List a Django user's devices, and end one. Put this in an app's models.py, migrate, and set:

COOKIESESSION_VALIDATE = "yourapp.models.validate"
"""

from datetime import timedelta
from typing import Any
from uuid import UUID, uuid4

from django.conf import settings
from django.contrib.auth import SESSION_KEY, user_logged_in, user_logged_out
from django.db import models
from django.dispatch import receiver
from django.http import HttpRequest
from django.utils import timezone

from cookiesession import Record

LOGIN_LIFETIME = timedelta(days=30)  # Unlike max_lifetime, cycle_key() does not restart it.


class Device(models.Model):
    token = models.UUIDField(primary_key=True, default=uuid4)
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE)
    name = models.TextField()
    since = models.DateTimeField(auto_now_add=True)


def devices_of(user_id: Any) -> models.QuerySet[Device]:
    return Device.objects.filter(user=user_id, since__gt=timezone.now() - LOGIN_LIFETIME)


def end_device(user_id: Any, token: UUID | None) -> None:
    devices_of(user_id).filter(token=token).delete()


def validate(record: Record) -> bool:
    if SESSION_KEY not in record.data:
        return True
    # A login from before this code has no token, so its user must log in again.
    return devices_of(record.data[SESSION_KEY]).filter(token=record.data.get("device")).exists()


@receiver(user_logged_in)
def add_device(request: HttpRequest | None, user: Any, **kwargs: Any) -> None:
    if request and "device" not in request.session:  # Channels gives no request.
        name = request.headers.get("User-Agent", "")[:200]
        request.session["device"] = Device.objects.create(user=user, name=name).token


@receiver(user_logged_out)
def remove_device(request: HttpRequest | None, user: Any, **kwargs: Any) -> None:
    if request and user:
        end_device(user.pk, request.session.get("device"))
