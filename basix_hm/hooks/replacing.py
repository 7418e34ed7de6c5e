"""How a hook takes the place of a function of another library."""

import functools
import sys
import types
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any

# The function that a hook replaces.
type Stock = Callable[..., Any]


def replace(function: Any, hook: Callable[..., Any]) -> None:
    """Make a Python function call `hook`, with a copy of its former self first.

    The function is changed in place, so the hook also holds for names imported before it was set.
    """
    stock = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    stock.__kwdefaults__ = function.__kwdefaults__
    stock.__dict__.update(function.__dict__)

    # The new code must use as many variables of an enclosing scope as the old: none or one.
    def plain(*args: Any, _hook: Any, **kwargs: Any) -> Any:
        return _hook(*args, **kwargs)

    def enclosed(*args: Any, _hook: Any, **kwargs: Any) -> Any:
        return _hook(*args, **kwargs) if _hook else stock

    function.__code__ = (enclosed if function.__closure__ else plain).__code__
    function.__defaults__, function.__kwdefaults__ = None, {"_hook": functools.partial(hook, stock)}
    function.__wrapped__ = stock


def on_import(name: str, action: Callable[[Any], None]) -> None:
    """Call `action` with a module as soon as it is imported. Others never pay for importing it."""

    def find_spec(wanted: str, *where: Any) -> ModuleSpec | None:
        if wanted != name:
            return None
        specs = (other.find_spec(name, *where) for other in sys.meta_path if other is not finder)
        spec: Any = next(filter(None, specs), None)
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def exec_module(module: types.ModuleType) -> None:
                execute(module)
                if module.__name__ == name:
                    sys.meta_path.remove(finder)
                    action(module)

            spec.loader.exec_module = exec_module
        return spec

    finder: Any = types.SimpleNamespace(find_spec=find_spec)
    if module := sys.modules.get(name):
        action(module)
    else:
        sys.meta_path.insert(0, finder)
