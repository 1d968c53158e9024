"""Shows the reports of progress that gpasql logs."""

import logging

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TimeElapsedColumn


class ProgressBar(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        columns = SpinnerColumn(), "{task.description}", BarColumn(), TaskProgressColumn()
        self.display = Progress(
            *columns,
            TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._shown: tuple[str, float | None] | None = None

    def emit(self, record: logging.LogRecord) -> None:
        step, total = record.getMessage(), record.__dict__["total"]
        if self._shown != (step, total):
            self._shown = step, total
            for task in self.display.task_ids:
                self.display.remove_task(task)
            self.display.add_task(step, total=total)
        self.display.update(self.display.task_ids[0], completed=record.__dict__["done"])
