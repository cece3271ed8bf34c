"""Every public docstring is complete, and its example runs."""

import doctest
import inspect

import numpy as np
import pytest
from matplotlib import pyplot

import koopset as ks

# What a new kernel or constraint implements. The API reference leaves them out too.
HOOKS = ("core", "resolve", "as_nominal", "failure_hint")


def public():
    for module in (ks, ks.systems, ks.control, ks.plot):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.ismodule(item):
                continue
            yield item
            for key, member in inspect.getmembers(item, inspect.isroutine):
                ours = (getattr(member, "__module__", None) or "").startswith("koopset")
                if inspect.isclass(item) and ours and not key.startswith("_") and key not in HOOKS:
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


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    item = PUBLIC[name]
    text = inspect.getdoc(item)
    assert "Examples\n--------\n" in text and ">>>" in text
    is_result = "Attributes\n----------\n" in text
    if is_result or (inspect.isclass(item) and issubclass(item, Exception)):
        return
    signature = inspect.signature(item)
    documented = text.partition("Parameters\n----------\n")[2]
    for parameter in signature.parameters:
        assert parameter in ("self", "cls") or parameter[0] == "_" or parameter in documented
    if not inspect.isclass(item) and signature.return_annotation is not None:
        assert "Returns\n-------\n" in text
