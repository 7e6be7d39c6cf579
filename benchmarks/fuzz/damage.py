"""Damaged bytes, and memory in which a stray read is fatal."""

import ctypes
import mmap

from sketchd.log.messages import as_bytes

_mprotect = ctypes.CDLL(None).mprotect
_mprotect.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
_PAGE, _NO_ACCESS = mmap.PAGESIZE, 0
_TELLING = bytes.fromhex("00011f7f808191a1bfc0c1c7cfdbdddfedf4ff") + b'"\\{}[],:.-+eE0u '


def guarded(data, *, at_end=True):
    """A copy that ends at a page which cannot be read, or else starts at one."""
    room = -(-len(data) // _PAGE) * _PAGE
    memory = mmap.mmap(-1, room + 2 * _PAGE)
    start = _PAGE + (room - len(data) if at_end else 0)
    memory[start : start + len(data)] = data
    whole = as_bytes(memory)
    for page in (0, _PAGE + room):
        if _mprotect(whole.ctypes.data + page, _PAGE, _NO_ACCESS):
            raise OSError("mprotect failed")
    return whole[start : start + len(data)]


def mutated(random, data, alphabet=_TELLING):
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 1, 2, 4])):
        at = random.randrange(len(data) + 1)
        other = random.randrange(len(data) + 1)
        match random.randrange(7):
            case 0:
                del data[at:]
            case 1:
                del data[at : at + random.randint(1, 3)]
            case 2:
                data.insert(at, random.choice(alphabet))
            case 3:
                data[at:at] = data[other : other + random.randint(1, 12)]
            case 4 if at < len(data) and alphabet is _TELLING:
                data[at] ^= 1 << random.randrange(8)
            case _:
                data[at : at + 1] = [random.choice(alphabet)]
    return bytes(data)
