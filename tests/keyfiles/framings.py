"""Ways in which programs write a key down, each as a function of its bits."""

import base64
import hashlib
import io
import json
import pickle
import struct
import tarfile
import uuid

import numpy as np


def packed(bits):
    return np.packbits(bits).tobytes()


def digits(bits):
    return "".join(map(str, bits))


def pieces(items, size):
    return [items[start : start + size] for start in range(0, len(items), size)]


def saved(save, *arrays, **options):
    file = io.BytesIO()
    save(file, *arrays, **options)
    return file.getvalue()


def dump(bits, address="{:08x}: ", width=16, group=2, text="  {}", cell="{:02x}", end="", swap=1):
    def cells(row):
        return " ".join("".join(map(cell.format, part[::swap])) for part in pieces(row, group))

    data, full = packed(bits), len(cells(bytes(width)))
    rows = (
        address.format(width * number)
        + (cells(row).ljust(full) if text else cells(row))
        + text.format("".join(chr(byte) if 32 <= byte < 127 else "." for byte in row))
        for number, row in enumerate(pieces(data, width))
    )
    return "\n".join(rows) + "\n" + end.format(len(data))


def rows(bits, line, size=256, header="", first=0):
    def fields(number, part):
        data = packed(part)
        return {
            "n": first + number,
            "bits": digits(part),
            "hex": data.hex(),
            "spaced": data.hex(" "),
            "singles": " ".join(digits(part)),
            "b64": base64.b64encode(data).decode(),
            "uuid": uuid.UUID(bytes=hashlib.md5(data).digest()),
            "sha": hashlib.sha256(data).hexdigest(),
            "time": f"10:{number // 60 % 60:02}:{number % 60:02}",
            "noise": int.from_bytes(hashlib.md5(data).digest()[:2]),
            "data": data,
        }

    return header + "".join(line.format(**fields(*each)) + "\n" for each in enumerate(pieces(bits, size)))


def epoch(bits, number=0x1000, entries=None, tag=0x103):
    words = np.frombuffer(packed(bits) + bytes(-len(packed(bits)) % 4), ">u4").astype("<u4")
    return struct.pack("<4I", tag, number, len(bits) if entries is None else entries, 1) + words.tobytes()


def in_tar(bits):
    file, member = io.BytesIO(), tarfile.TarInfo("key.bin")
    member.size = len(packed(bits))
    with tarfile.open(fileobj=file, mode="w") as archive:
        archive.addfile(member, io.BytesIO(packed(bits)))
    return file.getvalue()


def intel_hex(bits):
    records = (
        struct.pack(">BHB", len(row), 16 * at, 0) + row for at, row in enumerate(pieces(packed(bits), 16))
    )
    return (
        "".join(f":{record.hex().upper()}{-sum(record) % 256:02X}\n" for record in records) + ":00000001FF\n"
    )


READ = {
    "dump with addresses": lambda b: dump(b, "{:04X}: ", group=1, text="", cell="{:02X}"),
    "xxd": dump,
    "xxd -g4": lambda b: dump(b, group=4),
    "xxd -g0": lambda b: dump(b, group=16),
    "xxd -c8": lambda b: dump(b, width=8),
    "hex with dashes": lambda b: packed(b).hex("-"),
    "a tuple": lambda b: str(tuple(b.tolist())),
    "a list of polarisations": lambda b: f"key = [{', '.join('HV'[bit] for bit in b)}]",
    "a count and a comma": lambda b: f"{len(b)}," + "\n".join(pieces(digits(b), 64)),
    "xxd -b": lambda b: dump(b, width=6, group=1, cell="{:08b}"),
    "hexdump -C": lambda b: dump(b, "{:08x}  ", group=1, text="  |{}|", end="{:08x}\n"),
    "od -tx1": lambda b: dump(b, "{:07o} ", group=1, text="", end="{:07o}\n"),
    "od -tx1z": lambda b: dump(b, "{:06x} ", group=1, text="  >{}<", end="{:06x}\n"),
    "dump with a ruler": lambda b: f"Offset   {bytes(range(16)).hex(' ')}\n\n" + dump(b, "{:08X} ", group=1),
    "dump with 0x": lambda b: dump(b, "0x{:04x}:  ", text=""),
    "ids and hex": lambda b: rows(b, "{n},{hex}", header="id,key\n", first=10),
    "ids and hex, no header": lambda b: rows(b, "{n};{hex}", first=10),
    "ids and bits": lambda b: rows(b, "{n}\t{bits}", first=10),
    "binary ids and bits": lambda b: rows(b, "{n:08b} {bits}", size=64),
    "numbered lines": lambda b: rows(b, "{n}: {bits}", size=64, first=1),
    "numbered blocks": lambda b: rows(b, "block {n}: {hex}", size=128),
    "a wide table": lambda b: rows(
        b, "{uuid},{time},{b64},{noise},{sha}", header="key_ID,time,key,errors,sha256\n"
    ),
    "quoted bytes": lambda b: rows(b, '{n},"{spaced}"', header="block,sifted key\n", size=128),
    "JSON lines": lambda b: rows(b, '{{"id": {n}, "key": "{hex}"}}'),
    "records of keys": lambda b: json.dumps(
        {
            "keys": [
                dict(zip(("key_ID", "key"), row.split(), strict=True))
                for row in rows(b, "{uuid} {b64}").splitlines()
            ]
        }
    ),
    "a count, then bits": lambda b: f"{len(b)}\n{digits(b)}\n",
    "a count on the same line": lambda b: f"{len(b)} {digits(b)}\n",
    "a count, then one a line": lambda b: "\n".join([str(len(b)), *digits(b)]),
    "a count of bytes, then hex": lambda b: f"{len(b) // 8}\n{packed(b).hex()}\n",
    "a label": lambda b: f"sifted key: {digits(b)}\n",
    "a label and more rows": lambda b: "sifted key: " + "\n".join(pieces(digits(b), 8)),
    "labels around it": lambda b: f"run: 10\nid: {'3fa9' * 8}\nkey = {packed(b).hex()}\nqber: 0.03\n",
    "base64": lambda b: base64.b64encode(packed(b)).decode(),
    "base64 in lines": lambda b: base64.encodebytes(packed(b)).decode(),
    "base64 for URLs": lambda b: base64.urlsafe_b64encode(packed(b)).decode().rstrip("="),
    "base64, a block a line": lambda b: rows(b, "{b64}"),
    "bytes literal": lambda b: repr(packed(b)),
    "bytearray": lambda b: f"key = {bytearray(packed(b))}\n",
    "numpy scalars": lambda b: "[" + ", ".join(f"np.int64({bit})" for bit in b) + "]",
    "numpy booleans": lambda b: "[" + ", ".join(f"np.{bool(bit)}_" for bit in b) + "]",
    "bitarray": lambda b: f"bitarray('{digits(b)}')",
    "a hex byte a line": lambda b: packed(b).hex("\n").upper(),
    "npz": lambda b: saved(np.savez_compressed, qber=0.03, key=b),
    "epochs": lambda b: epoch(b[:77]) + epoch(b[:0], 0x1001) + epoch(b[77:], 0x1002),
}

# These have another reading too, so each is read only with its flag.
ASKED = {
    "ids as wide as the bytes": (lambda b: rows(b, "{n:02x} {spaced}", size=32), {"columns": ["2-5"]}),
    "decimal bytes": (lambda b: " ".join(map(str, packed(b))), {"format": "decimal"}),
    "a list of decimal bytes": (lambda b: str(list(packed(b))), {"format": "decimal"}),
    "signed bytes": (lambda b: str(np.frombuffer(packed(b), np.int8).tolist()), {"format": "decimal"}),
    "eight bits a line": (lambda b: rows(b, "{singles}", size=8), {"format": "text"}),
    "hex words": (lambda b: dump(b, "", text=""), {"format": "hex"}),
    "a few long lines": (lambda b: rows(b, "{bits}", size=len(b) // 2), {"format": "text"}),
    "numbered rows of bits": (lambda b: rows(b, "{n} {singles}", size=32, first=2), {"columns": ["2-33"]}),
}

REFUSED = {
    "od -tu1": (lambda b: dump(b, "{:07o} ", group=1, text="", cell="{:3d}", end="{:07o}\n"), ""),
    "dump with no address": (lambda b: dump(b, "", group=1), ""),
    "blocks under labels": (lambda b: rows(b, "Block {n}:\n{bits}", size=128), ""),
    "rows as R prints them": (
        lambda b: "".join(f"[{1 + 32 * n}] {' '.join(p)}\n" for n, p in enumerate(pieces(digits(b), 32))),
        "--column",
    ),
    "a log": (lambda b: rows(b, "2026-01-01 {time} INFO key={hex}", size=128), "line 1"),
    "a literal a line": (lambda b: rows(b, "{data}", size=128), "--column"),
    "hex bytes as numbers": (lambda b: "\n".join(map("{:X}".format, packed(b))), "whole bytes"),
    "xxd -i": (
        lambda b: (
            "unsigned char key[] = {\n"
            + ",\n".join("  " + ", ".join(map("0x{:02x}".format, row)) for row in pieces(packed(b), 12))
            + f"\n}};\nunsigned int key_len = {len(b) // 8};\n"
        ),
        "",
    ),
    "final qcrypto key": (
        lambda b: struct.pack("<4I", 0x107, 0x1000, 1, len(b)) + epoch(b)[16:],
        "final qcrypto key",
    ),
    "epoch twice": (lambda b: epoch(b) * 2, "each once"),
    "hexdump": (lambda b: dump(b, "{:07x} ", text="", swap=-1, end="{:07x}\n"), "swapped"),
    "xxd -e": (lambda b: dump(b, group=4, swap=-1), ""),
    "Intel HEX": (intel_hex, "line 1"),
    "PEM": (
        lambda b: f"-----BEGIN KEY-----\n{base64.encodebytes(packed(b)).decode()}-----END KEY-----\n",
        "",
    ),
    "base32": (lambda b: base64.b32encode(packed(b)).decode(), ""),
    "base85": (lambda b: base64.b85encode(packed(b)).decode(), ""),
    "base64 of text": (lambda b: base64.b64encode(digits(b).encode()).decode(), ""),
    "dump of text": (
        lambda b: dump(np.unpackbits(np.frombuffer(digits(b).encode(), np.uint8))),
        "text of the digits|not a bit",
    ),
    "hex of one bit a byte": (lambda b: b.tobytes().hex(" "), "zeros in front"),
    "a wrong count": (lambda b: f"{len(b) + 8}\n{digits(b)}", "not its length"),
    "a count in binary": (lambda b: f"{len(b):032b}\n{digits(b)}", "--column"),
    "a count behind": (lambda b: f"{digits(b)}\n{len(b)}", ""),
    "a checksum a row": (lambda b: rows(b, "{spaced} {noise:04x}", size=128), "checksum|--column"),
    "a hash a row": (lambda b: rows(b, "{hex} {sha}"), "--column"),
    "a flag a row": (lambda b: rows(b, "{hex},{noise:016b}", size=64).replace(",", ",1,"), "--column"),
    "ids between the rows": (lambda b: rows(b, "{n}\n{hex}", first=10), "differs in length"),
    "a fixed byte a row": (lambda b: rows(b, "aa {spaced}", size=64), "never change"),
    "ids joined to the hex": (lambda b: rows(b, "{n:04x}{hex}", size=128), "never change"),
    "a length, then bytes": (lambda b: struct.pack("<I", len(b)) + packed(b), "a length"),
    "records": (
        lambda b: b"".join(struct.pack("<H", n) + p for n, p in enumerate(pieces(packed(b), 16))),
        "never change",
    ),
    "a header": (lambda b: b"QKD1" + struct.pack("<3I", 2, 77, 5) + packed(b), "header"),
    "a line of text, then bytes": (lambda b: b"sifted key of run 12, packed\n" + packed(b), "text"),
    "padding": (lambda b: packed(b) + bytes(16), "padding"),
    "tar": (in_tar, "archive"),
    "pickle": (lambda b: pickle.dumps(packed(b)), "pickle"),
    "pickle, protocol 3": (lambda b: pickle.dumps(packed(b), 3), "pickle"),
    "pickled array": (lambda b: pickle.dumps(b, 2), "pickle"),
    "memory of int64": (lambda b: b.astype(np.int64).tobytes(), "int64"),
    "positions": (lambda b: " ".join(map(str, np.flatnonzero(b[:256]))), ""),
}
