"""The session keys of login packages that are single-use whenever the app has a revocation list.

These packages count on a session that cannot go back. Each key here holds a code with its count of
wrong guesses, a challenge, or a login that is half done.

Three kinds of key are left out on purpose, because a browser that misses one response loses all of
its single-use keys: those that last for a whole login, OAuth states, and the answers in a wizard.
"""

ALLAUTH = (
    "account_login",  # Every stage of a login, such as a mailed code or a second factor.
    "account_email_verification_code",
    "account_email_reauthentication_code",
    "account_password_reset_verification",
    "account_phone_verification",
    "mfa.webauthn.state",  # A passkey's challenge.
)

# A login that waits for its second factor, which may be a passkey, and the set-up of that factor.
FLASK_SECURITY = (
    "tf_user_id",
    "tf_state",
    "tf_select",
    "tf_primary_method",
    "tf_totp_secret",
)
