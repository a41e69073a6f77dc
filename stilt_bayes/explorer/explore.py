"""`explore`: serve the explorer's page on this computer alone."""

import asyncio
import socket
import threading
from concurrent.futures import Future
from html import escape
from typing import TYPE_CHECKING, Any, Self

from stilt_bayes.calibration.posterior.calibration import Calibration
from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.history_matching.history_match import history_match
from stilt_bayes.history_matching.match import HistoryMatch
from stilt_bayes.study.result import Study
from stilt_bayes.support.archive import PathLike
from stilt_bayes.support.errors import InputError, require
from stilt_bayes.support.progress import working

if TYPE_CHECKING:
    from stilt_bayes.explorer.scene import Scene

_LOOPBACK = "127.0.0.1"


class Explorer:
    """A running explorer. A notebook shows it in place.

    Attributes:
        url: The address to open.
        verdict: The one that the page opens with.
    """

    def __init__(self, scene: "Scene", port: int) -> None:
        # This compiles, so that the first move is as quick as the rest.
        self.verdict = scene.at(scene.start, scene.limit or "").verdict
        started: Future[int] = Future()
        serve = self._serve(scene, port, started)
        self._thread = threading.Thread(target=asyncio.run, args=(serve,), daemon=True)
        self._thread.start()
        try:
            self.url = f"http://{_LOOPBACK}:{started.result()}/"
        except (OSError, OverflowError) as error:
            raise InputError(
                f"Port {port} cannot be used: {error}. Choose another port=."
            ) from None

    async def _serve(self, scene: "Scene", port: int, started: Future[int]) -> None:
        try:
            server, port = _server(scene, port)
        except Exception as error:
            started.set_exception(error)
            return
        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        server.start()
        started.set_result(port)
        await self._stopping.wait()
        server.unlisten()

    def stop(self) -> None:
        """Stop serving the page."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopping.set)
            self._thread.join()

    def wait(self) -> None:
        """Keep a script alive while the page is in use."""
        while self._thread.is_alive():
            self._thread.join(0.5)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"The explorer is at {self.url}"

    def _repr_html_(self) -> str:
        return (
            f'<iframe src="{escape(self.url)}" style="width:100%;height:760px;border:0"></iframe>'
        )


def _server(scene: "Scene", port: int) -> tuple[Any, int]:
    from bokeh.server.server import BaseServer
    from bokeh.server.tornado import BokehTornado
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop

    from stilt_bayes.explorer.page import Page

    def open_page(document: Any) -> None:
        arguments = document.session_context.request.arguments
        query = {key: values[-1].decode(errors="replace") for key, values in arguments.items()}
        Page(scene, query).show_in(document)

    listener = socket.create_server((_LOOPBACK, port))
    listener.setblocking(False)
    port = listener.getsockname()[1]
    origins = [f"{host}:{port}" for host in (_LOOPBACK, "localhost")]
    application = BokehTornado({"/": open_page}, extra_websocket_origins=origins)
    http = HTTPServer(application)
    http.add_socket(listener)
    return BaseServer(IOLoop.current(), application, http), port


@working("Preparing the explorer")
def explore(
    emulator: Emulator | HistoryMatch | Calibration | Study,
    observations: Table = None,
    *,
    limit: str | None = None,
    file: PathLike | None = None,
    port: int = 0,
    **matching: Any,
) -> Explorer:
    """Move the inputs with sliders, and see the output. It needs the extra `explore`.

    Args:
        emulator: Any emulator, or a history match. Or a calibration or a study: then the sliders are its
            controls, and the page has its projection.
        observations: As for `history_match`, or its result. They are drawn, with their
            implausibility.
        limit: For a calibration, what must not happen, such as "max() > 2.5". The page gives its chance.
        file: Where it is saved, for the command that the page offers.
        port: The port on this computer. By default a free one.
        **matching: The options of `history_match`, such as `sd`.
    """
    require("bokeh", "explore", "The explorer")
    from stilt_bayes.explorer.forecasts import Forecasts  # these load Matplotlib
    from stilt_bayes.explorer.predictions import Predictions

    subject = emulator.calibration if isinstance(emulator, Study) else emulator
    saved = None if file is None else str(file)
    if matching and (observations is None or isinstance(observations, HistoryMatch)):
        raise InputError(
            f"{next(iter(matching))}= is for observations. Give them, or leave it out."
        )
    if isinstance(subject, Calibration) and observations is None:
        return Explorer(Forecasts(subject, limit, saved), port)
    if limit is not None:
        raise InputError(
            "limit= is for a calibration, with no further observations. Give one, or leave it out."
        )
    match = subject if isinstance(subject, HistoryMatch) and observations is None else observations
    fitted = subject.emulator if isinstance(subject, Calibration | HistoryMatch) else subject
    predictive_of(fitted)
    if isinstance(match, HistoryMatch) and not match.emulator.same_as(fitted):
        raise InputError("This match is of another emulator. Explore its own: match.emulator.")
    if not isinstance(match, HistoryMatch | None):
        match = history_match(fitted, observations, **matching)
    return Explorer(Predictions(fitted, match, saved), port)
