"""Where JAX computes for us: on the CPU, whatever the caller's own work uses.

Our matrices are small and in float64, so a GPU would gain little. And with its first array there, JAX takes
three quarters of the card's memory, which a simulator may need.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from stilt_bayes.support.errors import InputError

_is_ours = False  # whether all of this process is, as the command line's


def claim_process() -> None:
    """Let JAX see no GPU at all in this process. Programs that it starts still see theirs."""
    global _is_ours
    _is_ours = True


@contextmanager
def float64_on_cpu() -> Iterator[None]:
    """Compute so inside the block, in this thread, and leave the caller's settings as they were."""
    import jax

    if _is_ours and jax.config.jax_platforms != "cpu":
        jax.config.update("jax_platforms", "cpu")
    if "cpu" not in (platforms := jax.config.jax_platforms or "cpu"):
        raise InputError(
            f"JAX may use only {platforms}, and stilt_bayes computes on the CPU. Start Python with "
            f"JAX_PLATFORMS={platforms},cpu. Your own work then stays on the first."
        )
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        yield
