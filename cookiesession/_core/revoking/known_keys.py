"""The session keys of login packages that are single-use in any Flask or Django app with a list.

These packages count on a session that cannot go back. Each key here holds a code with its count of
wrong guesses, a challenge, or a login that is half done.

The table is short on purpose. While a session holds any of these keys, each request asks the list
once more, and a browser that misses one response can lose them all. So it leaves out keys that last
for a whole login, OAuth states, the answers in a wizard or a suspended form, and keys whose older
value gives a user nothing that they could not ask for anew.
"""

DJANGO = (  # All but the last are allauth's.
    "account_login",  # Every stage of a login, such as a mailed code or a second factor.
    "account_email_verification_code",
    "account_email_reauthentication_code",
    "account_password_reset_verification",
    "account_phone_verification",
    "socialaccount_sociallogin",  # A provider has vouched for a visitor, who has yet to sign up.
    "mfa.webauthn.state",  # A passkey's challenge.
    "webauthn_request_challenge",  # The same in django-two-factor-auth.
)

# Its other `tf_` keys do nothing without these. It keeps a passkey's challenge outside the session.
FLASK_SECURITY = (
    "tf_user_id",  # Who has given their password, and still owes a second factor.
    "tf_state",  # Whether they may set that factor up, or must use the one that they have.
    "tf_totp_secret",  # The secret behind the codes of a factor that is being set up.
)


def with_known(own: tuple[str, ...]) -> tuple[str, ...]:
    """The app's own single-use keys, and all of the above, whatever its framework.

    Apps may share a cookie. One that renewed its token without knowing a key would bring that key
    back for the others.
    """
    return (*own, *DJANGO, *FLASK_SECURITY)
