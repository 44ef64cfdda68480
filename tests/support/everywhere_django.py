"""A Django site with a user model of its own, in the app `accounts` in the folder $SITE.

A process has only one user model, so this site runs in a process of its own.
"""

import os
from datetime import timedelta

import django
from django.conf import settings
from django.contrib import admin, auth
from django.core.management import execute_from_command_line
from django.core.wsgi import get_wsgi_application
from django.db import connection
from django.db.models import F
from django.http import HttpResponse
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.views.decorators.http import require_POST

from cookiesession.revocation import SQLiteRevocations

from .everywhere import DISABLE_IN_BULK

FOLDER = os.environ["SITE"]
APPS = ["admin", "auth", "contenttypes", "messages"]
settings.configure(
    SECRET_KEY=os.environ["SESSION_KEY"],
    SECRET_KEY_FALLBACKS=os.environ.get("FALLBACKS", "").split(),
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    STATIC_URL="/static/",
    AUTH_USER_MODEL="accounts.User",
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{FOLDER}/db"}},
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    INSTALLED_APPS=["accounts", *(f"django.contrib.{name}" for name in APPS)],
    MIDDLEWARE=[
        "cookiesession.django.SessionMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}],
    SESSION_ENGINE="cookiesession.django",
    COOKIESESSION_ENCRYPT=True,
    COOKIESESSION_MAX_LIFETIME=timedelta(days=30),
    COOKIESESSION_CYCLE_GRACE=timedelta(seconds=10),
    COOKIESESSION_REVOCATIONS=SQLiteRevocations(f"{FOLDER}/ended") if os.getenv("LIST") else None,
)
django.setup()

from accounts import models  # noqa: E402
from django.contrib.auth.admin import UserAdmin  # noqa: E402
from django.contrib.auth.decorators import login_required  # noqa: E402

User = models.User
admin.site.register(User, UserAdmin)


def who(request):
    with CaptureQueriesContext(connection) as queries:
        name = request.user.get_username() or "nobody"
    return HttpResponse(name, headers={"Queries": len(queries)})


def sign_up(request):
    name = request.POST["name"]
    user = User.objects.create_user(
        name,
        password="pw",
        is_active="inactive" not in request.POST,
        is_superuser=True,
        is_staff=True,
    )
    return HttpResponse(str(user.pk))


def log_in(request):
    auth.login(request, auth.authenticate(username=request.POST["name"], password="pw"))
    return who(request)


def activate(request):
    user = User.objects.get(username=request.POST["name"])
    user.is_active = True
    user.save()
    auth.login(request, user)
    return who(request)


def others(request):
    user = request.user
    if "meanwhile" in request.POST:
        User.objects.get(pk=user.pk).log_out_everywhere()
    user.log_out_everywhere()
    auth.update_session_auth_hash(request, request.user)
    return who(request)


def change_password(request):
    request.user.set_password("pw")  # With a new salt.
    request.user.save()
    auth.update_session_auth_hash(request, request.user)
    return who(request)


def slow_save(request):
    request.user.first_name = "changed"
    User.objects.get(pk=request.user.pk).log_out_everywhere()
    request.user.save()
    return HttpResponse(User.objects.get(pk=request.user.pk).first_name)


def update(request):
    users = User.objects.filter(username=request.POST["name"])
    if request.POST["to"] == "as printed":
        exec(DISABLE_IN_BULK["Django"], {"users": users, "F": F})
    else:
        users.update(is_active=request.POST["to"] == "True")
    return HttpResponse()


def everywhere(request):
    return login_required(require_POST(models.log_out_everywhere))(request)


VIEWS = [sign_up, log_in, activate, others, change_password, slow_save, update, everywhere]
urlpatterns = [path("", who), path("admin/", admin.site.urls)]
urlpatterns += [path(view.__name__, view) for view in VIEWS]
app = get_wsgi_application()

if __name__ == "__main__":
    execute_from_command_line(["manage.py", "makemigrations", "accounts", "--skip-checks"])
    execute_from_command_line(["manage.py", "migrate", "--skip-checks"])
