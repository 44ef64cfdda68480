"""A small Django site. `/run/` calls whatever view the test has put in the request's environ."""

import django
from django.conf import settings
from django.core.management import call_command
from django.urls import path

SECRET = "django-T9wK3mZ7qB1xV5nH8cR2yL6pF0jD4gS7vM2kX9b"
urlpatterns = []


def configure(database):
    settings.configure(
        SECRET_KEY=SECRET,
        ALLOWED_HOSTS=["*"],
        ROOT_URLCONF=__name__,
        SESSION_ENGINE="cookiesession.django",
        STATIC_URL="/static/",
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": database}},
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
        INSTALLED_APPS=[
            "django.contrib.admin",
            "django.contrib.auth",
            "django.contrib.contenttypes",
            "django.contrib.messages",
            "django.contrib.sessions",
            "cookiesession.django",
        ],
        MIDDLEWARE=[
            "django.contrib.sessions.middleware.SessionMiddleware",
            "django.middleware.csrf.CsrfViewMiddleware",
            "django.contrib.auth.middleware.AuthenticationMiddleware",
            "django.contrib.messages.middleware.MessageMiddleware",
        ],
        TEMPLATES=[
            {
                "BACKEND": "django.template.backends.django.DjangoTemplates",
                "APP_DIRS": True,
                "OPTIONS": {
                    "context_processors": [
                        "django.template.context_processors.request",
                        "django.contrib.auth.context_processors.auth",
                        "django.contrib.messages.context_processors.messages",
                    ]
                },
            }
        ],
    )
    django.setup()
    call_command("migrate", verbosity=0)

    from django.contrib import admin

    urlpatterns.append(path("admin/", admin.site.urls))
    urlpatterns.append(path("run/", run))
    urlpatterns.append(path("async/", run_async))


def run(request):
    return getattr(request, "scope", request.META)["test.view"](request)


async def run_async(request):
    return await request.scope["test.view"](request)
