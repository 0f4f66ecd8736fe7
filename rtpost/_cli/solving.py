"""`rtpost solve`: solves, saves each step, and prints the best result however the run ends."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from rtpost._adapt.loop import EXHAUSTED
from rtpost._adapt.result import Result, Step
from rtpost._api.solve import solve
from rtpost._cli import output
from rtpost._cli.interruption import Interruption
from rtpost._cli.output import print_message, print_result
from rtpost._cli.source import ProblemSource, resume_from
from rtpost._io import storage
from rtpost._io.storage import save_data, save_views
from rtpost._runtime.errors import InputError
from rtpost._runtime.parallel import on_root
from rtpost._runtime.progress import doing


class Solving:
    """One run of `rtpost solve`, whose `best` is at any moment the result it could report."""

    def __init__(self, arguments: Namespace, interruption: Interruption, comm: MPI.Comm) -> None:
        self._arguments, self._interruption, self._comm = arguments, interruption, comm
        self._folder: Path | None = arguments.out
        self._earlier_history: tuple[Step, ...] = ()
        self.best: Result | None = None
        self._best_is_saved = False
        self._status: int | None = None  # set once the result is printed

    def run(self, until_exit: ExitStack) -> int:
        """Solve, save and print, and return the exit status. Collective."""
        arguments = self._arguments
        source = ProblemSource(arguments.source, vars(arguments), self._comm)
        problem = source.problem()
        options = source.options(problem)
        if self._folder:  # `report_interruption` writes there too, after this has ended
            until_exit.enter_context(storage.locked_folder(self._folder, self._comm))
        with doing("opening the saved result"):
            if self._folder and (saved := self._open_folder(self._folder)):
                problem, options = resume_from(problem, options, saved, self._folder)
                self._earlier_history, self.best, self._best_is_saved = saved.history, saved, True
        with _petsc_options(arguments.petsc), source.blaming_options():
            result = solve(problem, **options, progress=not arguments.quiet, on_step=self._on_step)
            for name in arguments.petsc:
                if name != "log_view" and not PETSc.Options().used(name):
                    self._warn(f"no solver used the PETSc option -{name}")
        exhausted = EXHAUSTED in result.notes
        met = result.converged or not (result.settings["adapt"] or exhausted)
        proved = result.certificate or not result.settings.get("certify")
        with self._interruption.deferred():
            try:
                best = self._keep_as_best(result)
            finally:
                self._status = output.SUCCESS if met and proved else output.FELL_SHORT
                on_root(self._comm, self._print_best)
        if exhausted:
            self._warn("out of memory; this is the best result so far")
        elif not met:
            self._warn("the tolerance was not met; this is the best result within the limits")
        if not (proved or exhausted):
            self._warn("the proof failed, so this is the ordinary result; its notes say why")
        if self._folder:
            with doing("writing the fields and the report"):
                save_views(best, self._folder)
        return self._status

    def report_interruption(self) -> int:
        """Report the best result so far from this rank alone, and return the exit status."""
        cause = self._interruption.cause or self._interruption.watchdog_cause or "Ctrl-C"
        note = f"The run was interrupted by {cause}. This is the best result so far."
        return self.report_early_end("interrupted", note)

    def report_early_end(self, event: str, note: str, **changes: Any) -> int:
        """Print the best result with a `note` and `changes` to its fields, and amend the saved one.

        This rank does so alone. `event` names the cause on standard error. Returns the exit status.
        """
        if self._status is not None:
            print_message(f"{event} after the result was complete")
            return self._status
        if self.best is None:
            print_message(f"{event} before the first result")
            return output.INTERRUPTED_WITHOUT_RESULT
        self.best = replace(self.best, notes=(*self.best.notes, note), **changes)
        try:
            self._print_best()
            if self._folder and self._best_is_saved:
                storage.add_note(self._folder, note, **changes)
        except InputError as error:
            print_message(f"warning: {error}")
        print_message(f"{event}; --resume continues from here" if self._best_is_saved else event)
        return output.FELL_SHORT

    def _open_folder(self, folder: Path) -> Result | None:
        """Check the folder, and return the result in it if that is to be resumed."""
        comm, arguments = self._comm, self._arguments
        resuming = arguments.resume and comm.bcast(storage.holds_result(folder))
        overwrite = resuming or arguments.overwrite
        on_root(comm, lambda: storage.check_can_save(folder, overwrite=overwrite))
        if arguments.resume and not resuming:
            self._warn(f"{folder} holds no result to resume, so the run starts afresh")
        return storage.load(folder, comm) if resuming else None

    def _on_step(self, result: Result) -> None:
        """Keep the result of a step of the adaptive loop; a signal waits for the save."""
        with self._interruption.deferred():
            try:
                self._keep_as_best(result)
            except InputError as error:  # a full disk need not end the solve
                self._warn(f"this step is not saved: {error}")

    def _keep_as_best(self, result: Result) -> Result:
        """Record `result`, with the history from before `--resume`, and save it. Collective."""
        self.best = replace(result, history=(*self._earlier_history, *result.history))
        self._best_is_saved = False
        if self._folder:
            with doing("saving"):
                save_data(self.best, self._folder)
            self._best_is_saved = True
        return self.best

    def _print_best(self) -> None:
        if best := self.best:
            print_result(storage.json_text(best.as_dict()) if self._arguments.json else str(best))

    def _warn(self, message: str) -> None:
        if self._comm.rank == 0:
            print_message(f"warning: {message}")


@contextmanager
def _petsc_options(options: dict[str, str | None]) -> Iterator[None]:
    """Give PETSc the options for the block, and -log_view until it prints the log at exit."""
    database = PETSc.Options()
    for name, value in options.items():
        database[name] = value
    if "log_view" in options:
        PETSc.Log.begin()
    try:
        yield
    finally:
        for name in options.keys() - {"log_view"}:
            del database[name]
