"""Turning the bytes of a text file into text."""

import re
import warnings
from functools import partial
from math import inf

from charset_normalizer import from_bytes

from invrec.errors import BadInput

_MARKED = ["utf_8", "utf_16", "utf_32"]
_MOST_MESS = 0.2  # The library's usual share of unlikely characters, from which a guess is refused.
_UNMARKED = ["utf_16_le", "utf_16_be"]  # Nearly any bytes are valid in these, but a real file in them has NULs.


def decoded(data: bytes, name: str, encoding: str | None, *, usual: str = "cp1252") -> str:
    """Unicode in any of its forms; else in ``encoding``; else in the ``usual`` code page, if it plainly reads so.

    Given more code pages to choose from, the library garbles short tables.
    """
    page, judge = (
        encoding or usual,
        partial(from_bytes, data, steps=1, chunk_size=len(data), preemptive_behaviour=False),
    )
    try:
        "".encode(page)
    except LookupError as error:
        raise BadInput(f"there is no encoding called {encoding!r}", name) from error
    forms = from_bytes(
        data, cp_isolation=_MARKED + _UNMARKED * (b"\0" in data), threshold=inf, preemptive_behaviour=False
    )
    best = (forms or judge(cp_isolation=[page], threshold=inf if encoding else _MOST_MESS)).best()
    if best is None:
        cause = f"not valid {encoding} text" if encoding else "not Unicode, and its code page cannot be told"
        raise BadInput(f"{cause}. Save it as UTF-8, or name its code page with --encoding or encoding=", name)
    if not forms and not encoding:
        word = next((word for word in re.split(r"[\x00- ,;]", str(best)) if not word.isascii()), "")
        advice = "If that is wrong, name its code page with --encoding or encoding="
        warnings.warn(f"{name} is not Unicode. As {usual}, a word reads {word[-40:]!r}. {advice}", stacklevel=2)
    return str(best).lstrip("\ufeff").rstrip("\x1a\0")
