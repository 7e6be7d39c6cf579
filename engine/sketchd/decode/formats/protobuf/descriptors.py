"""Turns .proto files, descriptor sets and the registry's schemas into descriptors."""

import base64
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from pathlib import Path, PurePosixPath

import google
from google.protobuf.descriptor import Descriptor, FileDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from sketchd.errors import suggest

_ROOT = "sketchd-registry-schema.proto"


def from_file(path: Path) -> list[FileDescriptor]:
    """The files to choose a message from: a .proto, or those in a descriptor set."""
    return _from_file(path.resolve(), path.read_bytes())


@lru_cache(64)
def _from_file(path: Path, content: bytes) -> list[FileDescriptor]:
    files = [] if path.suffix == ".proto" else _descriptor_set(content)
    if not files:
        # An import names a file beside this one, or its path from a folder above.
        folders = [".", *("/".join([".."] * up) for up in range(1, len(path.parents)))]
        return _compile([path.name], path.parent, folders, [])
    names = [file.name for file in files]
    imported = {name for file in files for name in file.dependency}
    return _compile([name for name in names if name not in imported], path.parent, [], files)


def from_registry(texts: Sequence[tuple[str, str]]) -> FileDescriptor:
    """The last of some named schemas, each as .proto text or as a descriptor in base64."""
    with tempfile.TemporaryDirectory() as folder:
        compiled = []
        for name, text in {name or _ROOT: text for name, text in texts}.items():
            if file := _from_base64(text):
                file.name = name
                compiled.append(file)
                continue
            path = PurePosixPath(name)
            if path.is_absolute() or ".." in path.parts or "\\" in name or ":" in name:
                raise ValueError(f"it imports {name!r}, which is not a plain relative path")
            Path(folder, path).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, path).write_text(text, "utf-8")
        return _compile([_ROOT], Path(folder), ["."], compiled)[0]


def _descriptor_set(content: bytes) -> list[FileDescriptorProto]:
    try:
        return list(FileDescriptorSet.FromString(content).file)
    except DecodeError:
        return []


def _from_base64(text: str) -> FileDescriptorProto | None:
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        return None


def _compile(
    names: list[str], cwd: Path, folders: list[str], compiled: list[FileDescriptorProto]
) -> list[FileDescriptor]:
    """Runs protoc, which also finds any built-in imports that compiled files lack."""
    folders = [*folders, str(Path(__file__).with_name("include"))]
    folders += [f"google={folder}" for folder in google.__path__]  # Such as google/type.
    with tempfile.TemporaryDirectory() as scratch:
        given, result = Path(scratch, "in"), Path(scratch, "out")
        given.write_bytes(FileDescriptorSet(file=compiled).SerializeToString())
        # In a process of its own, since protoc writes its errors to the C library's stderr.
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", "--include_imports"]
        command += [f"--descriptor_set_in={given}", f"--descriptor_set_out={result}"]
        command += [*(f"-I{folder}" for folder in folders), *names]
        for _ in range(3):  # A signal meant for the engine must not refuse a schema.
            run = subprocess.run(command, cwd=cwd, capture_output=True, start_new_session=True)
            if run.returncode >= 0:
                break
        if run.returncode:
            lines = run.stderr.decode(errors="replace").splitlines()
            errors = [line for line in lines if "warning" not in line.lower()]
            raise ValueError("; ".join(errors[:4]) or f"protoc ended with {run.returncode}")
        pool = DescriptorPool()
        for file in FileDescriptorSet.FromString(result.read_bytes()).file:
            pool.Add(file)
    return [pool.FindFileByName(name) for name in names]


def declared(messages: Iterable[Descriptor]) -> Iterator[Descriptor]:
    """These messages and those nested in them, less the entry types that stand behind maps."""
    for message in messages:
        if not message.GetOptions().map_entry:
            yield message
            yield from declared(message.nested_types)


def find_message(files: Sequence[FileDescriptor], name: str | None) -> Descriptor:
    """A message by its full name or an ending of it; with no name, the only one."""
    tops = [message for file in files for message in file.message_types_by_name.values()]
    if name is None:
        if len(tops) == 1:
            return tops[0]
        names = ", ".join(message.full_name for message in tops)
        raise ValueError(f"set `message` to one of: {names}" if tops else "it has no message")
    name = name.removeprefix(".")
    try:
        return files[0].pool.FindMessageTypeByName(name)
    except KeyError:
        messages = list(declared(tops))
    found = [message for message in messages if message.full_name.endswith(f".{name}")]
    if len(found) == 1:
        return found[0]
    hint = suggest(name, (message.full_name for message in found or messages))
    raise ValueError(f"it has no one message named {name!r}. {hint}")


def message_at(file: FileDescriptor, indexes: Sequence[int]) -> Descriptor:
    """The message that Confluent's message indexes lead to."""
    proto = FileDescriptorProto.FromString(file.serialized_pb)
    choices, names = proto.message_type, [file.package] if file.package else []
    for index in indexes:
        # Java's serializer counts the messages in the .proto text, where maps have no entry type.
        # Python's counts those too, so the two agree unless a map comes before a nested message.
        if index >= len(choices):
            raise ValueError(f"its schema has no message at the indexes {list(indexes)}")
        if choices[index].options.map_entry or any(c.options.map_entry for c in choices[:index]):
            plain = [choice for choice in choices if not choice.options.map_entry]
            fits = {c.name: c for c in (choices[index], *plain[index : index + 1]) if c in plain}
            if len(fits) != 1:
                raise ValueError(
                    f"the message indexes {list(indexes)} are ambiguous, since serializers count "
                    "maps differently; declare the nested messages before the maps"
                )
            (chosen,) = fits.values()
        else:
            chosen = choices[index]
        choices, names = chosen.nested_type, [*names, chosen.name]
    return file.pool.FindMessageTypeByName(".".join(names))
