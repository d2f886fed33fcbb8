"""The progress bar of ``progress=True``."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._report import Sweep


@contextmanager
def progress_bar() -> Iterator[Callable[[Sweep], None]]:
    """Yields a function that shows a sweep on standard error."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda sweep: bar.update(
            task,
            description=f"sweep {sweep.number}: objective {sweep.objective:.8g}, "
            f"gradient {sweep.gradient_norm:.2g}",
        )
