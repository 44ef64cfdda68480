"""Compressed payloads: the letter "z", and then one raw DEFLATE stream (RFC 1951).

DEFLATE makes repeated text short. So if an attacker's text and a secret are compressed together,
the length of an encrypted cookie shows whether the text has guessed a part of the secret.

`deflate_separately` keeps them apart. A DEFLATE stream is a row of blocks, and a "stored" block
holds its bytes as they are. Each large value of the session gets compressed blocks of its own, from
a compressor that sees nothing else. The envelope's head, the keys and the small values go between
them in stored blocks. The result is an ordinary stream, which `inflate` reads like any other.
"""

import struct
import zlib

from msgspec import Raw
from msgspec.json import decode, encode

from ..errors import MalformedCookieError

MAX_INFLATED = 256 * 1024

_RAW_DEFLATE = -15  # zlib's way to ask for no header and no checksum.
_LARGE_VALUE = 256  # In bytes of JSON. A smaller value gains little on its own.
_LONGEST_STORED_BLOCK = 65535
_GAP = b"\0"  # Stands where a large value was taken out. JSON never holds this byte.
_LIST_TAG = b'["json",'


def deflate(payload: bytes) -> bytes:
    """The compressed form of a payload, or the payload itself if compressing gains nothing."""
    compressor = zlib.compressobj(wbits=_RAW_DEFLATE)
    stream = compressor.compress(payload) + compressor.flush()
    return min(payload, b"z" + stream, key=len)


def deflate_separately(payload: bytes, json: bytes) -> bytes:
    """Like `deflate`, but no value affects the length of another. `json` is the payload's data."""
    head = payload.removesuffix(json + b"]")
    outline, large_values = _take_out_large_values(json)
    texts_between = (head + outline + b"]").split(_GAP)
    last_text = texts_between.pop()

    stream = bytearray()
    for text, value in zip(texts_between, large_values, strict=True):
        stream += _stored_blocks(text, ends_stream=False)
        stream += _compressed_blocks(value)
    stream += _stored_blocks(last_text, ends_stream=True)
    return min(payload, b"z" + stream, key=len)


def inflate(stream: bytes) -> bytes:
    """The payload in a DEFLATE stream. Callers authenticate the stream first."""
    decompressor = zlib.decompressobj(_RAW_DEFLATE)
    try:
        payload = decompressor.decompress(stream, MAX_INFLATED + 1)
    except zlib.error:
        payload = b""
    is_one_whole_stream = decompressor.eof and not decompressor.unused_data
    if not is_one_whole_stream or len(payload) > MAX_INFLATED:
        raise MalformedCookieError("The cookie's compressed data is damaged or too large.")
    return payload


def _take_out_large_values(json: bytes) -> tuple[bytes, list[bytes]]:
    """The session's JSON with a gap for each large top-level value, and those values in order."""
    large_values = []

    def take_out(value: bytes) -> bytes:
        if len(value) < _LARGE_VALUE:
            return value
        large_values.append(value)
        return _GAP

    if json.lstrip().startswith(b"{"):
        plain = decode(json, type=dict[str, Raw])
        for key in plain:
            value = bytes(plain[key])
            plain[key] = Raw(take_out(value))
        return encode(plain), large_values

    tagged = decode(json, type=list[Raw])  # ["dict", key, value, key, value, ...]
    for index in range(2, len(tagged), 2):
        value = bytes(tagged[index])
        if value.startswith(_LIST_TAG):
            # A plain list gets this tag only when some other item needs a tag. If the tag were
            # compressed with the list, that other item would affect the list's length.
            plain_list = value[len(_LIST_TAG) : -1]
            tagged[index] = Raw(_LIST_TAG + take_out(plain_list) + b"]")
        else:
            tagged[index] = Raw(take_out(value))
    return encode(tagged), large_values


def _compressed_blocks(value: bytes) -> bytes:
    """The blocks for one value. A full flush ends them on a whole byte, so more can follow."""
    compressor = zlib.compressobj(wbits=_RAW_DEFLATE)
    return compressor.compress(value) + compressor.flush(zlib.Z_FULL_FLUSH)


def _stored_blocks(text: bytes, *, ends_stream: bool) -> bytes:
    """Blocks that hold `text` uncompressed.

    A block's header says whether it is the stream's last, and then gives the content's length
    twice: as it is, and with every bit inverted.
    """
    blocks = b""
    while text:
        content = text[:_LONGEST_STORED_BLOCK]
        text = text[_LONGEST_STORED_BLOCK:]
        is_last = ends_stream and not text
        header = struct.pack("<BHH", is_last, len(content), len(content) ^ 0xFFFF)
        blocks += header + content
    return blocks
