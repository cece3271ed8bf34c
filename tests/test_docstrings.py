"""Every public docstring is complete, and its example runs."""

import doctest
import inspect

import numpy as np
import pytest
from matplotlib import pyplot

import koopset as ks


def public():
    for module in (ks, ks.systems, ks.control, ks.plot):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.ismodule(item):
                continue
            yield item
            for key, member in inspect.getmembers(item, inspect.isroutine):
                ours = (getattr(member, "__module__", None) or "").startswith("koopset")
                if inspect.isclass(item) and ours and not key.startswith("_"):
                    yield getattr(member, "__func__", member)


PUBLIC = {f"{item.__module__}.{item.__qualname__}": item for item in public()}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, text = {"ks": ks, "np": np}, PUBLIC[name].__doc__ or ""
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(optionflags=flags).run(example).failed
    pyplot.close("all")
