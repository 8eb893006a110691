"""Other people's objects, in the format of skops. Ours may stand inside them, and are named by their public names."""

import io
import json
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from invrec.base.estimators import STATE_CODEC, StateCodec
from invrec.errors import BadInput, check_unpacked
from invrec.storage import estimators, migrations
from invrec.storage.trust import check_indexes, is_trusted

_SCHEMA = "schema.json"


def dumps(value: Any) -> tuple[bytes, set[str]]:
    """The bytes, and the types in them that need the caller's word. Whatever would not open again is refused."""
    import skops.io

    what = getattr(value, "__qualname__", type(value).__name__)
    try:
        with _codec(estimators.restore):
            data = _renamed(skops.io.dumps(value), _saved_name)
            unknown = skops.io.get_untrusted_types(data=data)
            skops.io.loads(data, trusted=unknown)
    except BadInput as error:
        raise ValueError(error.cause) from None
    except Exception as error:  # skops passes on whatever an object's own pickling raises
        raise ValueError(f"{what} cannot be saved so that it opens again ({type(error).__name__}: {error})") from error
    return data, {name for name in unknown if not is_trusted(name)}


def loads(data: bytes, file_format: int, trusted: set[str]) -> Any:
    import skops.io

    with zipfile.ZipFile(io.BytesIO(data)) as inner:
        check_unpacked(sum(entry.file_size for entry in inner.infolist()), "")
    if file_format == 1:
        data = _renamed(data, migrations.present_name)
    unknown = skops.io.get_untrusted_types(data=data)
    if refused := [name for name in unknown if name not in trusted and not is_trusted(name)]:
        raise BadInput(f"it uses types that are not trusted. If you trust them, call load_model with trusted={refused}")
    with _codec(migrations.restore_format_1 if file_format == 1 else estimators.restore):
        value = skops.io.loads(data, trusted=unknown)
    check_indexes(value)
    return value


@contextmanager
def _codec(restore: Callable[[Any, dict[str, Any]], None]) -> Iterator[None]:
    token = STATE_CODEC.set(StateCodec(estimators.export, restore))
    try:
        yield
    finally:
        STATE_CODEC.reset(token)


def _saved_name(module: str, name: str) -> tuple[str, str]:
    if module.partition(".")[0] == "invrec":
        if name not in estimators.public("__all__"):
            raise BadInput(f"{module}.{name} cannot be saved: it is not a public part of invrec.")
        return "invrec", name
    if module in sys.modules and not hasattr(sys.modules[module], name) and module != "builtins":
        raise BadInput(f"{name} cannot be saved: a model file holds no code. Define it at the top of a module.")
    return module, name


def _renamed(member: bytes, rename: Callable[[str, str], tuple[str, str]]) -> bytes:
    """A skops file, with other names for its types."""

    def renamed(node: dict[str, Any]) -> dict[str, Any]:
        if isinstance(node.get("__module__"), str) and isinstance(node.get("__class__"), str):
            node["__module__"], node["__class__"] = rename(node["__module__"], node["__class__"])
        return node

    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(member)) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            data = old.read(name)
            new.writestr(name, json.dumps(json.loads(data, object_hook=renamed)) if name == _SCHEMA else data)
    return result.getvalue()
