"""Works out from the wire, by docs/protocol.md, every secret key and pad that a link has had."""

import hashlib
import math
from collections import Counter

import numpy as np
from cryptography.hazmat.primitives.poly1305 import Poly1305

from keymend import amplify
from keymend.common.bits import BitString
from keymend.common.block.seeds import sample_mask
from tests.processes.daemons import ALICE, BOB
from tests.processes.wiretap import disclosed_in, parse
from tests.recount import hashed_bits, recount, sifted_rows


def audit(attempts, alices_bits, secrets, taken, seen_pads, last_pool):
    """Returns the pads that Bob spent. `attempts` has each block's transcripts.

    `seen_pads` were read from a pool. They must include the first pads, and the refills of the keys that
    cannot be worked out here: each pad masks the next refill, so one unknown pad would hide all later ones.
    """
    pads, tags = dict(seen_pads), []
    for block_id, transcripts in attempts.items():
        keys = []
        for transcript in transcripts:
            if (end := _end_of_done(transcript)) is None:
                continue
            done = parse(BOB, transcript[end - 1][1].message).done
            tags.append(((done.pad.key_id, done.pad.index), transcript[:end]))
            if done.hashed_bits:
                assert done.hashed_bits == hashed_bits([(s, e.message) for s, e in transcript[:end]])
                hashed = _hash_of(transcript, done, alices_bits[block_id])
                for name, pad in _refill(done, hashed, pads[done.pad.key_id, done.pad.index]).items():
                    pads[name] = pad or seen_pads.get(name)
                keys.append((done.hashed_bits, hashed and hashed[64 * done.refill_pads :]))
        if secret := secrets.get(block_id):
            assert keys[-1][1] in (secret.key, None) or secret.report.delivered, block_id
            assert keys[-1][0] == secret.secret_bits + secret.report.refill_bits
            assert keys[-1][0] <= _allowed(transcripts, secret.report), block_id

    spent = [name for name, _ in tags]
    assert len(set(spent)) == len(spent) and not set(spent) & set(last_pool), "a pad was used twice"
    for name, transcript in tags:
        assert pads[name] is None or _tag(pads[name], transcript) == transcript[-1][1].mac
    assert all(pads[name] in (None, pad) for name, pad in last_pool.items())
    known = [pad for pad in pads.values() if pad]
    assert all(pads[name] == pad for name, pad in seen_pads.items())
    assert len(set(known)) == len(known), "two pads are equal"
    # Now and then a refill may be spent before it has been seen.
    assert sum(bool(pads[name]) for name in spent) > 0.9 * len(spent), "too few tags could be checked"
    given = [*taken, *(each.key for each in secrets.values() if each.key)]
    delivered = Counter(key[at : at + 8] for key in given for at in range(0, len(key) - 7, 8))
    assert max(delivered.values()) == 1, "some key was given twice"
    assert not any(pad[:8] in delivered for pad in (*known, *last_pool.values())), "a pad was also delivered"
    return spent


def _end_of_done(transcript):
    return next((at + 1 for at, (sender, e) in enumerate(transcript) if sender is BOB and e.mac), None)


def _hash_of(transcript, done, bits):
    """None for Winnow, whose discards this does not follow, and for samples, whose bits Alice draws."""
    messages = [parse(sender, each.message) for sender, each in transcript]
    if bits is None or messages[0].open.method == "winnow":
        return None
    parts = {field.name: part for each in messages for field, part in each.ListFields()}
    if "sifted" in parts:
        bits = BitString.pack(bits.unpack()[sifted_rows(parts["bases"], parts["sifted"])[0]])
    accept = parts["accept"]
    kept = bits.unpack()[sample_mask(accept.seed, bits.size, parts.get("sample_bits", 0)).unpack() == 0]
    return np.packbits(amplify(kept, done.hash_seed.data, done.hashed_bits)).tobytes()


def _refill(done, hashed, spent_pad):
    key_id = "\t" + hashlib.sha256(f"{done.pad.index}:{done.pad.key_id}".encode()).hexdigest()[:32]
    mask = (
        hashed
        and spent_pad
        and hashlib.shake_256(b"keymend refill" + spent_pad).digest(64 * done.refill_pads)
    )
    mixed = mask and bytes(one ^ other for one, other in zip(hashed, mask, strict=False))
    return {(key_id, at): (mixed and mixed[64 * at : 64 * at + 64]) or None for at in range(done.refill_pads)}


def _allowed(transcripts, report):
    """From what every attempt put on the wire, trusting no site's account of the earlier ones."""
    said = sum(map(disclosed_in, transcripts))
    for transcript in transcripts:
        said += Counter(recount([(sender, e.message) for sender, e in transcript]))["feedback_bits"]
        said -= sum(parse(s, e.message).accept.earlier_feedback_bits for s, e in transcript if s is ALICE)
    assert report.leak_budget is None or said <= report.leak_budget
    charged = said + 56 if report.leak_budget is None else report.leak_budget
    return report.entropy_bits - charged - 2 * math.log2(1 / report.epsilon_pa) + 2


def _tag(pad, transcript):
    parts = (
        (b"A" if sender is ALICE else b"B") + len(e.message).to_bytes(8, "little") + e.message
        for sender, e in transcript
    )
    return Poly1305.generate_tag(pad[:32], b"".join(parts))
