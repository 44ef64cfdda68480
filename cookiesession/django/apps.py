"""Lets a site list us in INSTALLED_APPS, so that `manage.py check` finds its checks."""

from django.apps import AppConfig


class CookieSessionAppConfig(AppConfig):
    name = "cookiesession.django"
    label = "cookiesession"
