"""MkDocs hooks that make a site of pages written as plain Markdown."""

import html
import inspect
import re
import textwrap
from pathlib import Path

from griffe import Extension
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import design_based
import eblup

DOCS = Path(__file__).parent
MODULES = (eblup, design_based, eblup.datasets)
# What an estimator offers to the library, and not to its user.
HOOKS = "plan|error|model_error|by_design|runs_low"
MADE_BY_THE_LIBRARY = ("Estimates", "Comparison", "Study", "Diagnostics", "Error", "Warning")


def on_config(config):
    """Take the navigation from the table of contents, so that pages are listed in one place."""
    config.nav = [{"Contents": "README.md"}]
    for section in (DOCS / "README.md").read_text("utf-8").split("\n## ")[1:]:
        listed = re.findall(r"^- \[(.+?)\]\((?:\.\./)?(.+?)\)", section, re.MULTILINE)
        if listed:
            config.nav.append({section.splitlines()[0]: [{name: path} for name, path in listed]})
    config.nav.append({"API reference": [f"api/{module.__name__}.md" for module in MODULES]})


def on_files(files, config):
    for module in MODULES:
        files.append(File.generated(config, f"api/{module.__name__}.md", content=api(module)))
    for path in (DOCS.parent / "notebooks").glob("[!.]*.*"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))


def api(module):
    """A page with each public class and function of a module, for mkdocstrings to fill in."""
    parts = [f"# {module.__name__}", module.__doc__.splitlines()[0]]
    for name in sorted(module.__all__, key=str.lower):
        if not callable(entry := getattr(module, name)):
            continue
        parts.append(f"## `{name}`")
        if not name.endswith(MADE_BY_THE_LIBRARY):
            parts.append(f"```python\n{name}{signature(entry)}\n```")
        if name.endswith("Estimates") and name != "Estimates":
            parts.append(f"It also has all the members of `{entry.__base__.__name__}`.")
        hidden = "^_" if name == "Estimator" else f"^(_|({HOOKS})$)"
        parts.append(f"::: {entry.__module__}.{name}\n    options: {{filters: ['!{hidden}']}}")
    return "\n\n".join(parts)


def signature(entry):
    """As Python has it. From the source, mkdocstrings takes a class variable for an argument."""
    arguments = inspect.signature(entry).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in arguments])
    return textwrap.fill(str(bare), 70, subsequent_indent="    ")


class WithoutStubs(Extension):
    """A stub for type checkers has no docstring, and would hide the method that is inherited."""

    def on_class_members(self, *, cls, **_):
        for name, member in list(cls.members.items()):
            if not member.runtime:
                cls.del_member(name)


class OneNameAnEntry(Extension):
    """Arguments that share an entry would all be shown with the first one's type and default."""

    def on_instance(self, *, obj, **_):
        def apart(entry):
            first, *others = entry[1].split(", ")
            return first + entry[2] + "".join(f"\n{name}\n    See `{first}`." for name in others)

        if obj.docstring:
            shared = r"^(\w+(?:, \w+)+)((?:\n +.+)+)"
            obj.docstring.value = re.sub(shared, apart, obj.docstring.value, flags=re.MULTILINE)


def on_page_markdown(markdown, **_):
    # In the repository the notebooks lie beside docs/, and on the site within it.
    markdown = markdown.replace("../notebooks/", "notebooks/").replace("](../docs/", "](../")
    # GitHub needs a bar within a table's code escaped, and MkDocs would show the backslash.
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def on_page_content(content, **_):
    """Set the formulas as MathML, which a browser shows without loading any script."""

    def formula(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    pattern = r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>'
    return re.sub(pattern, formula, content, flags=re.DOTALL)
