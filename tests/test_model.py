"""Mixed requests through every adapter, held against one plain model."""

import copy
import random
from dataclasses import dataclass, field
from datetime import timedelta

import pytest

from .support.revocations import InMemory
from .support.samples import KEY, OLD_KEY, same
from .support.sites import Browser, cycle, remember

IDLE, MAX_LIFETIME = 100, 400
VALUES = [0, False, 0.0, "", [], [0], (0,), {"k": []}, 2**70]
STEPS = ["set"] * 3 + ["pop", "append", "read", "save", "clear", "flush", "cycle"]
STEPS += ["expiry", "force", "skip"]


@dataclass
class Model:
    """A session as docs/behaviour.md describes it."""

    data: dict = field(default_factory=dict)
    identity: object = field(default_factory=object)
    created: int = 0
    expires: int = 0
    own: int | None = None


class Request:
    """Does each step to the real session and to the model."""

    def __init__(self, before, now, is_django, has_list):
        self.model = copy.copy(before) if before else Model(created=now)
        self.model.data = copy.deepcopy(self.model.data)
        self.before, self.now, self.is_django, self.has_list = before, now, is_django, has_list
        self.done, self.asked = set(), not before

    def step(self, session, step, key, value):
        model = self.model
        if step == "set":
            session[key], model.data[key] = copy.deepcopy(value), copy.deepcopy(value)
        elif step == "pop":
            assert same(session.pop(key, None), model.data.pop(key, None))
        elif step == "append" and isinstance(model.data.get(key), list):
            session[key].append(())
            model.data[key].append(())
        elif step == "read":
            assert same(session.get(key), model.data.get(key))
        elif step == "save" and model.data:  # Django's save() of nothing makes a session.
            session.save()
            session.save()
        elif step == "clear":
            session.clear()
            model.data.clear()
            if model.own and (self.is_django or "expiry" not in self.done):
                model.own, self.asked = None, True
            if self.has_list and self.before and model.identity is self.before.identity:
                model.identity, self.asked = object(), True
        elif step == "flush":
            session.flush()
            self.model, self.asked = Model(created=self.now), True
        elif step == "cycle" and model.data:
            cycle(session)
            model.identity, model.created, self.asked = object(), self.now, True
        elif step == "expiry":
            seconds = {"a": 30, "b": 250, "c": None}[key]
            remember(seconds)(session)
            model.own, self.asked = seconds, self.asked or bool(seconds or model.own)
        elif step == "force":
            session.modified = self.asked = True
        elif step == "skip":
            session.skip_save()
        self.done.add(step)

    def outcome(self, ending):
        """The session that the browser holds afterwards."""
        model, before = self.model, self.before
        if "flush" in self.done and (ending != 200 or "skip" in self.done):
            return before if ending == "raises" and not self.has_list else None
        if ending != 200 or "skip" in self.done:
            return before
        if not model.data:
            return None
        if self.asked or not same(model.data, before.data):
            model.expires = min(self.now + (model.own or IDLE), model.created + MAX_LIFETIME)
            return model
        return before


@pytest.mark.parametrize("with_list", [False, True], ids=["plain", "revocations"])
def test_mixed_requests_match_the_model(clock, adapter, mode, with_list):
    source, keys, jar = random.Random(f"{adapter} {mode.__name__} {with_list}"), [KEY, OLD_KEY], {}
    engine_alone = adapter == "django"
    store = InMemory() if with_list and not engine_alone else None
    held, ids, copies = None, {}, []

    def browser():
        options = {"idle": IDLE, "max_lifetime": timedelta(seconds=MAX_LIFETIME), "jar": jar}
        return Browser(adapter, mode(keys[0], fallbacks=keys[1:]), revocations=store, **options)

    for _ in range(100):
        clock.tick(source.choice([0, 0, 1, 20, 29, 60, 99]))
        keys = keys[:: source.choice([1, 1, 1, -1])]
        held = held if held and clock.now < held.expires else None
        steps = [
            (source.choice(STEPS), source.choice("abc"), source.choice(VALUES))
            for _ in range(source.randrange(5))
        ]
        ending = source.choice([200] * 6 + [503, "raises"])
        if engine_alone and ending != 200:  # Its exceptions are listed in docs/behaviour.md.
            steps = [step for step in steps if step[0] != "flush"]
        request = Request(held, clock.now, "django" in adapter, store is not None)

        def view(session, request=request, steps=steps, ending=ending, held=held):
            assert (session.load_error is None) or not held
            if held:  # One id for each of the model's sessions, and no id for two.
                assert ids.setdefault(held.identity, session.id) == session.id
                assert list(ids.values()).count(session.id) == 1
            for step in steps:
                request.step(session, *step)
            if ending == "raises":
                raise ZeroDivisionError

        visitor = browser()
        if ending == "raises" and not engine_alone:
            with pytest.raises(ZeroDivisionError):
                visitor.get(view)
        else:
            status = 500 if ending == "raises" else ending
            assert visitor.get(view, status=status).status == status
        copies += [(held, jar)] if held else []
        jar, held = visitor.jar, request.outcome(ending)
        assert same(browser().data(), held.data if held else {}), (steps, ending)

    for model, jar in copies if store else ():  # noqa: B007 (`browser` reads it)
        assert (held and held.identity is model.identity) or not browser().data()
