"""Run notebooks from top to bottom, and save them with their new outputs.

python notebooks/run.py [NOTEBOOK ...]
"""

import os
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
NOTEBOOKS = sorted(HERE.glob("*.ipynb"))


@contextmanager
def kernel(folder=HERE, **environment):
    """A function that executes a notebook in `folder`. The calls share one kernel, and so its slow imports."""
    with tempfile.TemporaryDirectory() as scratch:
        # With no folder of kernels to search, "python3" is this interpreter.
        manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if os.name == "posix":
            manager.transport, manager.ip = "ipc", os.path.join(scratch, "kernel")
        client = NotebookClient(nbformat.v4.new_notebook(), manager, record_timing=False, coalesce_streams=True)

        def execute(notebook):
            reset = f"import os; os.chdir({str(folder)!r}); get_ipython().reset()"
            client.nb = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(reset), *notebook.cells])
            for index, cell in enumerate(client.nb.cells):
                client.execute_cell(cell, index, store_history=index > 0)
            return nbformat.v4.new_notebook(cells=client.nb.cells[1:], metadata=notebook.metadata)

        with client.setup_kernel(cleanup_kc=True, env={**os.environ, "IPYTHONDIR": scratch, **environment}):
            yield execute


if __name__ == "__main__":
    with kernel() as execute:
        for path in sys.argv[1:] or NOTEBOOKS:
            nbformat.write(execute(nbformat.read(path, as_version=4)), path)
            print(f"Ran {path}")
