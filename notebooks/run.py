"""Execute the notebooks: quickly, as a test, or at full size to store their outputs.

A line such as `SAMPLES = 1000  # quick run: 50` gives a notebook's full size and its reduced one.
"""

import argparse
import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError

FOLDER = Path(__file__).resolve().parent
SIZE = re.compile(r"^(\w+) = .+  # quick run: (.+)$", re.MULTILINE)
# Rich draws a progress bar in a widget, or failing that in a block that starts like this.
WIDGET = "application/vnd.jupyter.widget-view+json"
RICH_CONSOLE = '<pre style="white-space:pre;'


def execute(path: Path, *, save: bool) -> None:
    """Run one notebook from top to bottom in a fresh kernel."""
    notebook = nbformat.read(path, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    if not save:
        for cell in cells:
            cell.source = SIZE.sub(r"\1 = \2", cell.source)
    resources = {"metadata": {"path": str(path.parent)}}
    options = {"timeout": 1800 if save else 180, "record_timing": False, "resources": resources}
    try:
        NotebookClient(notebook, **options).execute()
    except CellTimeoutError:  # on a busy machine a kernel can lose a message, and wait for ever
        NotebookClient(notebook, **options).execute()
    if save:
        for cell in cells:
            cell.outputs = [output for output in cell.outputs if worth_keeping(output)]
        notebook.metadata.pop("widgets", None)
        nbformat.write(notebook, path)


def worth_keeping(output: nbformat.NotebookNode) -> bool:
    """Not the remains of a progress bar, nor a warning, which is shown here instead."""
    if output.get("name") == "stderr":
        print(output.text, file=sys.stderr)
        return False
    data = output.get("data", {})
    return WIDGET not in data and not data.get("text/html", "").startswith(RICH_CONSOLE)


def main() -> int:
    known = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(known)}")
    parser.add_argument("--save", action="store_true", help="run at full size and store outputs")
    options = parser.parse_args()
    names = [Path(name).stem for name in options.names] or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no notebook {', '.join(unknown)}; there are {', '.join(known)}")

    failed = 0
    for name in names:
        started = time.monotonic()
        try:
            execute(known[name], save=options.save)
        except CellExecutionError as error:
            print(f"{name}: failed\n{error}", file=sys.stderr)
            failed += 1
        else:
            print(f"{name}: {time.monotonic() - started:.0f} s", flush=True)
    print(f"{len(names) - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
