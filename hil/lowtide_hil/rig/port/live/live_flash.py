"""littlefs on the emulator's flash chip, mounted as both ports mount theirs."""

import os
import sys

from live_host import call

_BLOCK_BYTES = 4096
_COUNT, _SIZE, _ERASE = 4, 5, 6


class Flash:
    """Reads come straight from the image. Writes pass through the emulator, which has the power."""

    def __init__(self) -> None:
        self._image = open(sys.argv[2], "rb")  # noqa: SIM115

    def readblocks(self, block: int, buffer: bytearray, offset: int = 0) -> None:
        self._image.seek(block * _BLOCK_BYTES + offset)
        self._image.readinto(buffer)

    def writeblocks(self, block: int, buffer: bytearray, offset: int = 0) -> None:
        call("flash_write", block * _BLOCK_BYTES + offset, buffer.hex())

    def ioctl(self, operation: int, argument: int) -> int:
        if operation == _ERASE:
            call("flash_erase", argument * _BLOCK_BYTES, _BLOCK_BYTES)
        elif operation == _COUNT:
            return self._image.seek(0, 2) // _BLOCK_BYTES
        return _BLOCK_BYTES if operation == _SIZE else 0


def mount() -> None:
    flash = Flash()
    try:
        files = os.VfsLfs2(flash, progsize=256)
    except OSError:
        os.VfsLfs2.mkfs(flash, progsize=256)
        files = os.VfsLfs2(flash, progsize=256)
    os.umount("/")
    os.mount(files, "/")
    os.chdir("/")
