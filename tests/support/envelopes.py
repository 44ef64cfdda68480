"""Envelopes written by hand, without the package's help."""

import base64


def b64(raw):
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def unb64(text):
    return base64.urlsafe_b64decode(text + "==")


def envelope(data):
    return b64(b'[1,"id",0,0,253402300799,"at:253402300799",' + data + b"]")
