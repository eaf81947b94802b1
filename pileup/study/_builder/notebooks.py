"""Finding and running notebooks, and keeping their outputs free of dates and paths."""

import ast
import json
import logging
import os
import re
import sys
import tempfile
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from pileup._physics.support.files import write_text

from . import watch
from .catalog import NotApplicable
from .paths import Paths, digest

_CASE = re.compile(r"""^case\s*(?::[^=\n]+)?=(?!=)(?=\s*(?:.*?["'](.*\.toml)["'])?)""", re.M)
_INJECTED = "injected-parameters"  # papermill's tag
_WARNING = re.compile(r"^.*?:\d+: (\w*Warning: .*)\n(?:  .*\n)?", re.M)
# Collecting garbage while importing and at exit would take a quarter of a short notebook's time.
_SETUP = """import gc as _; _.set_threshold(100_000); __import__("atexit").register(_.freeze)
import os as _; _.environ["PILEUP_PROGRESS"] = "0"
"""
# Notebooks from before `Study.require` learn from the model that they do not apply.
_MODEL_REFUSAL = "'renewal' needs"


class Notebook:
    """A notebook's cells without their outputs. `fault` says why it cannot be read, if so."""

    def __init__(self, path: Path) -> None:
        self.path, self.name, self.fault = path, path.stem, ""
        self.cells: list[tuple[str, str, list[str]]] = []
        try:
            self.cells = [
                (cell["cell_type"], "".join(cell["source"]), cell["metadata"].get("tags", []))
                for cell in json.loads(path.read_bytes())["cells"]
            ]
        except (OSError, ValueError, KeyError, TypeError) as error:
            self.fault = f"{path.name} cannot be read as a notebook: {error}"
        # Outside a cell tagged "parameters", only a `case` set to a .toml file is the parameter.
        self.settings = {
            index: match[1]
            for index, (kind, source, tags) in enumerate(self.cells)
            for match in _CASE.finditer(source)
            if kind == "code" and (match[1] or "parameters" in tags)
        }
        self.code = "\n".join(source for kind, source, _ in self.cells if kind == "code")

    @property
    def takes_parameters(self) -> bool:
        """Whether papermill can pass `case`, in the cell that it adds after the `parameters` cell.

        That comes too late if the `parameters` cell already uses the case, and too early if a
        later cell sets it again. It would also replace a cell that papermill has added before.
        """
        marks = {"parameters", _INJECTED}
        tagged = [index for index, (*_, tags) in enumerate(self.cells) if marks & set(tags)]
        if len(tagged) != 1 or tagged != list(self.settings):
            return False
        _, source, tags = self.cells[tagged[0]]
        try:
            names = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Name)]
        except SyntaxError:  # IPython's own syntax
            return False
        return "parameters" in tags and [name.id for name in names].count("case") == 1


@dataclass
class Account:
    """A notebook's last run. Paths count from the study's folder, which may have been moved."""

    used: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    ever_written: dict[str, str] = field(default_factory=dict)  # with their digests
    reason: str | None = None  # why it does not apply

    @classmethod
    def load(cls, path: Path) -> "Account":
        try:
            return cls(**json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return cls()


def find(folder: Path) -> list[Notebook]:
    """The notebooks by name: numbered ones first, and 9 before 10. Hidden files are not ours."""

    def place(path: Path) -> tuple[Any, ...]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.stem.casefold()), path.name

    paths = [path for path in folder.glob("[!.]*.ipynb") if not path.is_dir()]
    paths.sort(key=lambda path: (not path.name[0].isdigit(), place(path)))
    return [Notebook(path) for path in paths]


def build(notebook: Notebook, paths: Paths, case: Path) -> None:
    """Run a notebook on a case. Keep the executed copy, and an account of the files it used."""
    account = Account(ever_written=Account.load(paths.account(notebook.name)).ever_written)
    figures, executed = paths.figures.resolve(), paths.executed(notebook.name)
    executed.unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        (log := Path(folder, "log")).touch()
        watched = str(log), str(paths.root), str(figures)
        try:
            execute(notebook, executed, case, f"import {watch.__name__} as _; _.start{watched!r}")
        except NotApplicable as error:
            account.reason = str(error)
            print(f"   {notebook.path.name} does not apply: {error}")
        lines = os.fsdecode(log.read_bytes()).split("\0")[:-1]
    for line in sorted(lines):
        path = Path(line[1:])
        # The task's key holds the parts of the case that matter, and a result stands for its code.
        passing = path.suffix == ".partial" or path.is_relative_to(paths.calls)
        if passing or path.resolve() in (case.resolve(), paths.results):
            continue
        name = str(path.relative_to(paths.root) if path.is_relative_to(paths.root) else path)
        is_output = line[0] == "w" and path.is_relative_to(figures)
        if is_output:
            account.ever_written[name] = digest(path)
        if account.reason is None or not path.is_relative_to(figures):
            (account.outputs if is_output else account.used).append(name)
    write_text(paths.account(notebook.name), json.dumps(asdict(account), indent=1))


def execute(notebook: Notebook, target: Path, case: Path | None = None, setup: str = "") -> None:
    """Run a notebook after the code in `setup`, on its own case unless one is given."""
    # Or else checking a notebook's format first builds a parser of web addresses, for seconds.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    import nbformat
    import papermill
    from nbclient.exceptions import DeadKernelError

    from . import kernels

    if notebook.fault:
        raise ValueError(notebook.fault)
    # Otherwise a `python3` kernel in the user's home wins over this environment's.
    os.environ["JUPYTER_PATH"] = str(Path(sys.prefix, "share", "jupyter"))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle BLAS threads would spin on busy cores
    for name in "papermill", "traitlets":
        logging.getLogger(name).setLevel(logging.CRITICAL)
    content = nbformat.reads(notebook.path.read_text(encoding="utf-8-sig"), as_version=4)
    content = nbformat.v4.upgrade(content)
    added = [0]  # the places of the cells that are not the notebook's own
    parameters = {}
    if case and notebook.takes_parameters:
        parameters["case"] = str(case)
        added.append(min(notebook.settings) + 2)
    elif case:
        for index in notebook.settings:
            cell = content.cells[index]
            cell.source = _CASE.sub(lambda _: f"case = {str(case)!r}; _ =", cell.source)
    content.cells.insert(0, nbformat.v4.new_code_cell(_SETUP + setup))
    try:
        # As an object, since papermill would fill in any braces in a path.
        done = kernels.restarting(papermill.execute_notebook)(
            content,
            None,
            parameters,
            kernel_name="python3",
            kernel_manager_class=kernels.manager_class(),
            language="python",
            cwd=notebook.path.parent,
            progress_bar=False,
            extra_arguments=["--log-level=CRITICAL"],  # a kernel logs its own shutdown as an error
        )
    except DeadKernelError:
        raise ValueError(
            f"{notebook.path.name}: the kernel died, as when memory runs out"
        ) from None
    except papermill.PapermillExecutionError as error:
        if error.ename == NotApplicable.__name__:
            raise NotApplicable(error.evalue) from None
        if _MODEL_REFUSAL in error.evalue and ".require" not in notebook.code:
            raise NotApplicable("the renewal model does not cover this counter") from None
        cells = notebook.cells[: sum(i not in added for i in range(error.cell_index + 1))]
        number = sum(kind == "code" for kind, _, _ in cells)
        start = cells[-1][1].strip().partition("\n")[0][:60] if cells else ""
        raise ValueError(
            f"{notebook.path.name}, cell {number}: {error.ename}: {error.evalue}\n"
            f"That code cell starts with: {start}"
        ) from None
    done.cells = [cell for index, cell in enumerate(done.cells) if index not in added]
    for cell, (_, source, _) in zip(done.cells, notebook.cells, strict=True):
        cell.source = source
    write_text(target, nbformat.writes(_cleaned(done)) + "\n")


def _cleaned(notebook: Any) -> Any:
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    number = 0
    for cell in notebook.cells:
        cell.metadata = {"tags": cell.metadata.tags} if cell.metadata.get("tags") else {}
        if cell.cell_type == "code":
            cell.execution_count = number = number + 1
            outputs: list[Any] = []
            for output in cell.outputs:
                output.get("data", {}).pop("application/vnd.jupyter.widget-view+json", None)
                if "execution_count" in output:
                    output.execution_count = number
                # Where printed text is cut into pieces depends on timing.
                if (
                    output.output_type == "stream"
                    and outputs
                    and outputs[-1].get("name") == output.name
                ):
                    outputs[-1].text += output.text
                else:
                    outputs.append(output)
            for output in outputs:
                if output.get("name") == "stderr":
                    output.text = _WARNING.sub(r"\1\n", output.text)
            cell.outputs = outputs
    return notebook
