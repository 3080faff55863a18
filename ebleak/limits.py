"""Size limits, which are checked before anything large is allocated."""

from ebleak.errors import EbleakError
from ebleak.memory import node_memory_gb

MAX_NSIDE = 8192


def check_nside(nside: int, what: str) -> None:
    """Refuse an Nside that is no power of 2, or is beyond the limit."""
    if not 1 <= nside <= MAX_NSIDE or nside & (nside - 1):
        raise EbleakError(
            f"{what} has Nside {nside}. Use a power of 2 that is at most {MAX_NSIDE}."
        )


def require_memory(size_bytes: float, what: str, cure: str) -> None:
    """Refuse work that cannot fit in this machine's memory."""
    if size_bytes / 1e9 > node_memory_gb():
        raise EbleakError(
            f"{what} needs about {size_bytes / 1e9:.3g} GB, and this machine allows "
            f"{node_memory_gb():.3g} GB. {cure}, or use a machine with more memory."
        )
