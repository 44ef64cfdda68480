"""The `exclude` setting."""

import pytest

pytestmark = pytest.mark.except_for("django")


class TestExclude:
    def test_there_is_no_session_and_no_header(self, visit, user, logs):
        browser = visit(exclude=["/a", "/run"], always_save=True, validate=lambda r: 1 / 0)
        for cookie in (f"session={user.jar['session']}", "session=bad"):
            reply = browser.get(lambda s: (dict(s), s.load_error), cookie=cookie)
            assert reply.result == ({}, None)
            assert {name.lower() for name, _ in reply.headers} <= {"content-type", "content-length"}
        assert logs() == []

    @pytest.mark.parametrize("change", [lambda s: s.update(n=1), lambda s: s.flush()])
    def test_a_change_is_logged(self, visit, user, logs, change):
        assert visit(exclude=["/run/"], jar=user.jar).get(change).cookies == []
        (message,) = logs()
        assert "exclude" in message

    @pytest.mark.parametrize("prefix", ["/café/run", "/caf%C3%A9/"])
    def test_it_matches_the_start_of_the_whole_path(self, visit, user, prefix):
        browser = visit(exclude=[prefix, "/un"], jar=user.jar)
        assert browser.data()
        assert not browser.data(SCRIPT_NAME="/café".encode().decode("latin-1"))
