"""The files of one run."""

from dataclasses import dataclass
from pathlib import Path

from stilt_bayes.study.program import VERDICT
from stilt_bayes.support import archive


@dataclass(frozen=True)
class RunFiles:
    """Where one run works, and where its outcome is kept."""

    root: Path
    run: int

    @property
    def folder(self) -> Path:
        return self.root / "runs" / str(self.run)

    @property
    def lock(self) -> Path:
        return self._result("lock", hidden=True)

    def _result(self, suffix: str, hidden: bool = False) -> Path:
        return self.root / "results" / f"{'.' * hidden}{self.run}.{suffix}"

    @property
    def succeeded(self) -> bool:
        return self._result("nc").exists()

    @property
    def ended(self) -> bool:
        return self.succeeded or self._result("failed").exists()

    @property
    def exited(self) -> bool:
        """Whether it is a program's that ended well, so that its files can be read again."""
        return (verdict := self.folder / VERDICT).exists() and not verdict.stat().st_size

    def output(self) -> bytes:
        """Of a run that succeeded, as `single_run.encode` gives it."""
        return self._result("nc").read_bytes()

    def failure(self) -> str:
        """Why a run failed, in words that follow "Run 17"."""
        return self._result("failed").read_text("utf-8")

    def keep(self, outcome: bytes | str) -> None:
        """Store its output, or why it failed."""
        if isinstance(outcome, bytes):
            archive.write_bytes(self._result("nc"), outcome)
        else:
            archive.write_bytes(self._result("failed"), outcome.encode(errors="replace"))

    def forget(self) -> None:
        """Have it tried again. A program that ended well is not run again, but only read."""
        if not self.exited:
            (self.folder / VERDICT).unlink(missing_ok=True)
        for suffix in ("nc", "failed"):
            self._result(suffix).unlink(missing_ok=True)
