"""A file's keys, by the two steps that the commands take."""

from dataclasses import replace

from keymend.keyfiles.reading import finished, read_raw


def read_keys(path, reading, count=1):
    found = read_raw(path, reading, count)
    return replace(found, keys=[finished(path, found, key, reading) for key in found.keys])
