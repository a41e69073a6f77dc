"""`explore`: serve the explorer's page on this computer alone."""

import asyncio
import socket
import threading
from concurrent.futures import Future
from html import escape
from typing import TYPE_CHECKING, Any, Self

from stilt_bayes.emulator.core import Emulator, predictive_of
from stilt_bayes.ensemble.frames import Table
from stilt_bayes.history_matching.history_match import history_match
from stilt_bayes.history_matching.match import HistoryMatch
from stilt_bayes.support.errors import InputError, require

if TYPE_CHECKING:
    from stilt_bayes.explorer.scene import Scene

_LOOPBACK = "127.0.0.1"


class Explorer:
    """A running explorer. A notebook shows it in place; elsewhere, open its `url`."""

    def __init__(self, scene: "Scene", port: int) -> None:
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
            f'<iframe src="{escape(self.url)}" style="width:100%;height:620px;border:0"></iframe>'
        )


def _server(scene: "Scene", port: int) -> tuple[Any, int]:
    from bokeh.server.server import BaseServer
    from bokeh.server.tornado import BokehTornado
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop

    from stilt_bayes.explorer.sliders import Page

    listener = socket.create_server((_LOOPBACK, port))
    listener.setblocking(False)
    port = listener.getsockname()[1]
    origins = [f"{host}:{port}" for host in (_LOOPBACK, "localhost")]
    application = BokehTornado(
        {"/": lambda document: Page(scene).show_in(document)}, extra_websocket_origins=origins
    )
    http = HTTPServer(application)
    http.add_socket(listener)
    return BaseServer(IOLoop.current(), application, http), port


def explore(
    emulator: Emulator, observations: Table = None, *, port: int = 0, **matching: Any
) -> Explorer:
    """Move each input with a slider, and see the output. It needs the extra `explore`.

    Args:
        emulator: Any emulator.
        observations: As for `history_match`, or its result. They are drawn, with their
            implausibility.
        port: The port on this computer. By default a free one.
        **matching: The options of `history_match`, such as `sd`.
    """
    from stilt_bayes.explorer.scene import Scene  # which loads Matplotlib

    predictive_of(emulator)
    require("bokeh", "explore", "The explorer")
    match = observations
    if isinstance(match, HistoryMatch):
        if not match.emulator.same_as(emulator):
            raise InputError("This match is of another emulator. Explore its own: match.emulator.")
    elif match is not None:
        match = history_match(emulator, observations, **matching)
    elif matching:
        raise InputError(
            f"{next(iter(matching))}= is for observations. Give them, or leave it out."
        )
    scene = Scene(emulator, match)
    scene.at(scene.start)  # compiles, so that the first move is as quick as the rest
    return Explorer(scene, port)
