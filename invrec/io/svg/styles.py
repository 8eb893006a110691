"""CSS as a browser applies it. resvg knows few selectors, no variables, and only the older colours."""

import re
from collections.abc import Iterator
from copy import deepcopy
from typing import Any
from xml.etree.ElementTree import Element

import cssselect2
import tinycss2

from invrec.io.markup import local_name
from invrec.io.svg.lengths import Viewport, pixels

Style = dict[str, str]

_COLOURS = ("fill", "stroke", "color", "stop-color", "flood-color", "lighting-color")
_GEOMETRY = ("x", "y", "cx", "cy", "r", "rx", "ry", "width", "height")
_KEYWORDS = {each.lower(): each for each in ("none", "currentColor", "inherit", "context-fill", "context-stroke")}
_REM = re.compile(r"(\d*\.?\d+)rem\b")
_NOT_DRAWN = re.compile(r"\b(calc|min|max|clamp|color-mix|env)\(")
_ALWAYS = re.compile(r"(only )?(all|screen)?( and )?(\(prefers-color-scheme: ?light\))?")
_NEVER = re.compile(r"print|prefers-color-scheme: ?dark|prefers-reduced|forced-colors|prefers-contrast")
_MOST_COPIES, _MOST_NESTED = 20_000, 16  # elements that are copied for `use`; and variables within variables
_USUAL_FONT_SIZE = 16  # pixels
_MOST_CHARACTERS = 100_000  # of a value, once its variables are filled in


def resolve_styles(root: Element) -> set[str]:
    """Write each element's own plain values into its ``style``. Returns what had to be left out."""
    resolver = _Resolver(root)
    resolver.cascade()
    resolver.visit(root, {}, Viewport.of(root))
    return resolver.left_out


def _declarations(text: Any) -> Iterator[tuple[str, str, bool]]:
    for each in tinycss2.parse_blocks_contents(text, skip_comments=True, skip_whitespace=True):
        if each.type == "declaration":
            name = each.name if each.name.startswith("--") else each.lower_name
            value = tinycss2.serialize(each.value).strip()
            if name not in _COLOURS or "(" in value or _paint(value):  # An invalid one leaves an earlier one standing.
                yield "background-color" if name == "background" else name, value, each.important


def _paint(value: str) -> str:
    """A keyword or a colour as resvg spells it, or nothing if it is neither."""
    from coloraide import Color

    if (word := value.lower()) in _KEYWORDS:
        return _KEYWORDS[word]
    found = Color.match(value, fullmatch=True)
    return found.color.convert("srgb").to_string(hex=True, fit="clip") if found else ""


def _written(style: Style) -> str:
    return ";".join(f"{name}:{value}" for name, value in style.items())


class _Resolver:
    def __init__(self, root: Element) -> None:
        self.root, self.left_out, self.copies = root, set[str](), 0
        self.matcher, self.styled = cssselect2.Matcher(), False
        self.rem = pixels(root.get("font-size")) or _USUAL_FONT_SIZE
        self.originals: dict[str, Element] = {}

    def cascade(self) -> None:
        for sheet in (each for each in self.root.iter() if local_name(each.tag) == "style"):
            if self._applies(sheet.get("media", "")):
                self._add_rules(tinycss2.parse_stylesheet("".join(sheet.itertext()), True, True))
            sheet.clear()
        for wrapper in cssselect2.ElementWrapper.from_xml_root(self.root).iter_subtree() if self.styled else ():
            element = wrapper.etree_element
            rules = [each for _, _, pseudo, own in self.matcher.match(wrapper) if not pseudo for each in own]
            ranked = sorted([*rules, *_declarations(element.get("style", ""))], key=lambda each: each[2])
            if ranked:
                element.set("style", _written({name: value for name, value, _ in ranked}))
        values = (value for element in self.root.iter() for value in element.attrib.values())
        if any("var(" in value or "non-scaling-stroke" in value for value in values):
            used = {_target(each) for each in self.root.iter() if local_name(each.tag) == "use"}
            self.originals = {key: deepcopy(each) for each in self.root.iter() if (key := each.get("id", "")) in used}

    def _applies(self, media: str) -> bool:
        """On a screen with a light theme."""
        queries = [" ".join(query.lower().split()) for query in media.split(",")]
        if not any(map(_ALWAYS.fullmatch, queries)) and not all(map(_NEVER.search, queries)):
            self.left_out.add("styles that depend on the size of the window")
        return any(map(_ALWAYS.fullmatch, queries))

    def _add_rules(self, rules: list[Any]) -> None:
        for rule in rules:
            if rule.type == "qualified-rule":
                if any(each.type == "{} block" for each in rule.content):
                    self.left_out.add("nested style rules")
                try:
                    for selector in cssselect2.compile_selector_list(rule.prelude):
                        self.matcher.add_selector(selector, list(_declarations(rule.content)))
                    self.styled = True
                except cssselect2.SelectorError:
                    self.left_out.add(f"the style for {tinycss2.serialize(rule.prelude).strip()[:40]!r}")
            elif rule.type == "at-rule" and rule.lower_at_keyword == "import":
                self.left_out.add("style sheets outside itself")
            elif rule.type == "at-rule" and rule.content and rule.lower_at_keyword in ("media", "supports", "layer"):
                condition = tinycss2.serialize(rule.prelude).strip()
                if self._applies(condition) if rule.lower_at_keyword == "media" else not condition.startswith("not"):
                    self._add_rules(tinycss2.parse_rule_list(rule.content, True, True))

    def visit(self, element: Element, inherited: Style, viewport: Viewport) -> None:
        """``inherited`` holds the variables, and the width of strokes."""
        declared = (
            {name: value for name, value, _ in _declarations(element.get("style"))} if element.get("style") else {}
        )
        inherited = inherited | {
            name: self._plain(value, inherited | declared) or ""
            for name, value in declared.items()
            if name.startswith("--")
        }
        style = {name: element.attrib.pop(name) for name, value in list(element.items()) if _is_css(name, value)}
        style = {
            name: self._value(name, value, inherited)
            for name, value in (style | declared).items()
            if not name.startswith("--")
        }
        for name in [name for name, value in style.items() if not value]:
            del style[name]
        if element is self.root:
            self.rem = pixels(style.get("font-size")) or self.rem
        self._to_attributes(element, style)
        viewport = viewport.within(element) if element is not self.root else viewport
        if width := style.get("stroke-width", element.get("stroke-width")):
            inherited = inherited | {"stroke-width": width}
        if style.pop("vector-effect", element.get("vector-effect")) == "non-scaling-stroke":
            style["stroke-width"] = f"{viewport.unscaled(inherited.get('stroke-width', '1')):g}"
            self.left_out |= {"the even width of stretched strokes"} if viewport.is_stretched else set()
        if style or "style" in element.attrib:
            element.set("style", _written(style))
        for child in list(element):
            self.visit(child, inherited, viewport)
        if local_name(element.tag) == "use":
            self._copy_target(element, inherited, viewport)

    def _copy_target(self, use: Element, inherited: Style, viewport: Viewport) -> None:
        """What is used takes its variables and its scale from where it is used."""
        if (original := self.originals.get(_target(use))) is None:
            return
        if self.copies > _MOST_COPIES or inherited.get("using", "").count(" ") > _MOST_NESTED:
            self.left_out.add("the styles of some repeated shapes")
            return
        copy, holder = deepcopy(original), Element(use.tag.removesuffix("use") + "defs")
        self.copies += sum(1 for _ in copy.iter())
        copy.set("id", f"invrec-copy-{self.copies}")
        use.attrib.update({key: f"#{copy.get('id')}" for key in use.attrib if local_name(key) == "href"})
        if local_name(copy.tag) == "symbol":
            copy.attrib.update({side: use.attrib[side] for side in ("width", "height") if side in use.attrib})
        holder.append(copy)
        self.root.append(holder)
        self.visit(copy, inherited | {"using": inherited.get("using", "") + " "}, viewport)

    def _value(self, name: str, value: str, variables: Style) -> str:
        """Empty where it is not valid, so that the inherited value holds."""
        plain = (self._plain(value, variables) or "") if "(" in value else value
        if found := _NOT_DRAWN.search(plain):
            self.left_out.add(f"values with {found[1]}()")
        elif name in (*_COLOURS, "background-color") and plain and not plain.startswith("url("):
            # After the colour may come a printer's profile, and round a background's its image and its place.
            words = (each.serialize() for each in tinycss2.parse_component_value_list(plain, True))
            if not (paint := next(filter(None, map(_paint, words)), "")) or "gradient(" in plain or "url(" in plain:
                self.left_out.add(f"the colour {plain[:40]}")
            return paint
        return _REM.sub(lambda length: f"{float(length[1]) * self.rem:g}", plain) if "url(" not in plain else plain

    def _plain(self, value: Any, variables: Style, depth: int = 0) -> str | None:
        parts = []
        for token in tinycss2.parse_component_value_list(value, True) if isinstance(value, str) else value:
            part = self._function(token, variables, depth) if token.type == "function" else token.serialize()
            if part is None:
                return None
            parts.append(part)
        return text if len(text := "".join(parts).strip()) < _MOST_CHARACTERS else None

    def _function(self, token: Any, variables: Style, depth: int) -> str | None:
        commas = [at for at, each in enumerate(token.arguments) if each == ","]
        first = token.arguments[: commas[0]] if commas else token.arguments
        if token.lower_name == "light-dark":
            return self._plain(first, variables, depth)
        if token.lower_name == "var":
            name, fallback = tinycss2.serialize(first).strip(), token.arguments[commas[0] + 1 :] if commas else None
            others = {key: each for key, each in variables.items() if key != name}  # a cycle has no value
            chosen = variables.get(name) or fallback
            return self._plain(chosen, others, depth + 1) if chosen and depth < _MOST_NESTED else None
        if (inner := self._plain(token.arguments, variables, depth)) is None:
            return None
        return f"{token.name}({inner})"

    def _to_attributes(self, element: Element, style: Style) -> None:
        """resvg reads these only as attributes."""
        for name in _GEOMETRY:
            if name in style and (element is not self.root or (name not in element.attrib and pixels(style[name]))):
                element.set(name, style.pop(name))
        if path := re.fullmatch(r"""path\(\s*["'](.*)["']\s*\)""", style.pop("d", ""), re.DOTALL):
            element.set("d", path[1])
        if "transform" in style:
            plain = re.sub(r"(?<=[\d.])(px|deg)\b", "", style.pop("transform"))
            if re.search(r"[\d.](%|[a-df-z])|[XYZ]\(|3d", plain.replace("skewX", "skew").replace("skewY", "skew")):
                self.left_out.add("some transforms")
            element.set("transform", "" if plain == "none" else plain)
        if style.keys() & {"rotate", "scale", "translate"} or style.get("transform-box", "view-box") != "view-box":
            self.left_out.add("some transforms")


def _is_css(name: str, value: str) -> bool:
    """Whether an attribute's value needs working out."""
    return name in _COLOURS or (
        name != "style" and "}" not in name and ("var(" in value or bool(_REM.fullmatch(value)))
    )


def _target(use: Element) -> str:
    return next((value[1:] for key, value in use.items() if local_name(key) == "href" and value[:1] == "#"), "\0")
