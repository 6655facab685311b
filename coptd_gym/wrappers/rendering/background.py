"""Looks at a run in another process, so that no frame waits for a network to be fitted.

A thread would not do: it would call the user's policies while their loop is training them.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import weakref

import cloudpickle

from coptd_gym.evaluation.live import LiveEvaluation, Look
from coptd_gym.reports.readings import Reading

_SERVE = f"from {__name__} import serve; serve()"


class BackgroundLooks:
    """One look at a time.

    Attributes:
        readings: The answers so far.
        failure: Why there will be no more, if something went wrong.
    """

    def __init__(self) -> None:
        self.readings: list[Reading] = []
        self.failure = ""
        self._worker: subprocess.Popen[bytes] | None = None
        self._exchange: threading.Thread | None = None

    @property
    def is_free(self) -> bool:
        return not self.failure and not (self._exchange and self._exchange.is_alive())

    def start(self, look: Look) -> None:
        try:  # The policies are copied now, before the user's loop changes them.
            question = cloudpickle.dumps(look._replace(log=None))
        except Exception as error:  # A user's object can refuse in any way.
            self.failure = f"A policy cannot be copied to another process ({error})."
            return
        if self._worker is None:
            self._worker = subprocess.Popen(
                [sys.executable, "-c", _SERVE],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                # The user's own training may need all of a GPU's memory.
                env={
                    **os.environ,
                    "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
                    "JAX_PLATFORMS": "cpu",
                },
            )
            self._stop = weakref.finalize(self, _stop, self._worker)
        self._exchange = threading.Thread(
            target=self._ask, args=(self._worker, question, look), daemon=True
        )
        self._exchange.start()

    def close(self) -> None:
        worker, self._worker = self._worker, None
        if worker is not None:
            self._stop()

    def _ask(self, worker: "subprocess.Popen[bytes]", question: bytes, look: Look) -> None:
        assert worker.stdin and worker.stdout
        try:
            cloudpickle.dump((question, look.log), worker.stdin)
            worker.stdin.flush()
            answer = pickle.load(worker.stdout)
        except (OSError, EOFError, ValueError, pickle.PickleError):
            answer = "The process that computes estimates has stopped."
        if isinstance(answer, Reading):
            self.readings.append(answer)
        elif self._worker is worker:
            self.failure = answer


def _stop(worker: "subprocess.Popen[bytes]") -> None:
    worker.kill()
    worker.wait()
    for pipe in filter(None, (worker.stdin, worker.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()


def serve() -> None:
    """The other process answers looks until its input ends."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a policy prints must not mix with the answers.
    if hasattr(os, "nice"):
        os.nice(10)
    live = LiveEvaluation()
    while True:
        question, log = pickle.load(sys.stdin.buffer)
        answer: Reading | str
        try:
            look = pickle.loads(question)._replace(log=log)
            answer = Reading.of(look.seen, live.reports(*look)["target"])
        except Exception as error:  # The user's process shows it as a warning.
            answer = f"Estimating failed in another process ({error})."
        pickle.dump(answer, answers)
        answers.flush()
