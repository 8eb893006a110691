"""XML, JSON and YAML, for drawings and annotations. Nothing outside the file is ever loaded."""

import json
import re
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from invrec.errors import BadInput
from invrec.io.sources import File, read_text_bytes
from invrec.io.text import decoded

_BOUNDED_SINCE = (2, 4, 1)  # expat itself stops entities that expand without bound
_DECLARED = re.compile(rb"""\A<\?xml[^>]*encoding=["']([\w.-]+)""")


def read_text(file: File, encoding: str | None) -> str:
    return decoded(read_text_bytes(file), str(file), encoding)


def parse_xml(data: bytes, name: str, encoding: str | None = None) -> ElementTree.Element:
    if expat.version_info < _BOUNDED_SINCE and b"<!ENTITY" in data.replace(b"\0", b""):
        raise BadInput("it defines XML entities, which this Python's expat cannot expand safely", name)
    try:
        # Expat knows no multi-byte code page, but takes text that is decoded already.
        declared = _DECLARED.match(data := data.lstrip())
        if declared and not declared[1].lower().startswith(b"utf"):
            return ElementTree.fromstring(data.decode(declared[1].decode()))
        return ElementTree.fromstring(decoded(data, name, encoding).lstrip())
    except BadInput:
        raise
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        cause = "its XML entities expand without bound" if "amplification" in str(error) else "not readable XML"
        raise BadInput(f"{cause} ({error})", name) from error


def local_name(tag: str) -> str:
    return tag.rpartition("}")[2]


def parse_json(data: bytes, name: str, encoding: str | None = None) -> Any:
    text = decoded(data, name, encoding)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInput(f"not readable JSON ({error})", name) from error


def parse_yaml(text: str, name: str) -> list[Any]:
    """Its documents. Every value stays text as typed, so ``no`` and ``04`` are names. An alias is never expanded."""
    import yaml

    try:
        return list(yaml.load_all(text, yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError) as error:
        raise BadInput(f"not readable YAML ({' '.join(str(error).split())})", name) from error
