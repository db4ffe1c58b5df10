"""Reads the file that `wandb sync` would upload: protocol buffers in LevelDB's log framing."""

import json
import struct
from types import SimpleNamespace

from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32768, 7


def records(path):
    content, position, pieces = path.read_bytes(), HEADER, b""
    while position + HEADER <= len(content):
        if BLOCK - position % BLOCK < HEADER:
            position += BLOCK - position % BLOCK
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pieces += content[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (1, 4):  # a whole record, or its last piece
            yield Record.FromString(pieces)
            pieces = b""


def read_log(path):
    def values(items):
        return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}

    log = SimpleNamespace(run=None, config={}, history=[], summary={}, artifact_files=[], exit_code=None)
    for record in records(path):
        if record.HasField("run"):
            log.run = record.run
        if record.HasField("history"):
            log.history.append(values(record.history.item))
        if record.HasField("exit"):
            log.exit_code = record.exit.exit_code
        log.config |= values(record.run.config.update) | values(record.config.update)
        log.summary |= values(record.summary.update)
        log.artifact_files += sorted(entry.path for entry in record.artifact.manifest.contents)
    return log
