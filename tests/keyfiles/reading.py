"""A file's keys, by the two steps that the commands take."""

from keymend.keyfiles.keys import finished, read_raw


def read_keys(path, reading, count=1):
    found = read_raw(path, reading, count)
    return found._replace(keys=[finished(path, found, key, reading) for key in found.keys])
