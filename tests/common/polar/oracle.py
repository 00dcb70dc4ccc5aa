"""The polar transform, checks and decoder in plain numpy, a bit an element, by docs/protocol.md."""

import numpy as np

_WEIGHTS = [sum(2 ** (bit / 4) for bit in range(6) if lane >> bit & 1) for lane in range(64)]
ORDER = np.argsort(_WEIGHTS)
_MAX_LLR = 31


def transform(bits):
    """Element i becomes the sum of those whose index has every bit that i has. Any dtype with XOR will do."""
    result = np.append(bits, np.zeros((1 << (bits.size - 1).bit_length()) - bits.size, bits.dtype))
    for step in range(result.size.bit_length() - 1):
        halves = result.reshape(-1, 2, 1 << step)
        halves[:, 0] ^= halves[:, 1]
    return result[: bits.size]


def within_words(bits):
    return np.concatenate([transform(word) for word in bits.reshape(-1, 64)])


def shuffled(bits, seed, outputs):
    """`outputs(seed, count)` is the shared generator."""
    words = []
    for word, random in zip(bits.reshape(-1, 64), outputs(seed, bits.size // 64).tolist(), strict=True):
        words.append(np.roll(word, -(random % 64)))
        place = random * len(words) >> 64
        words[place], words[-1] = words[-1], words[place]
    turns = outputs(2**64 - 1 - seed, len(words)).view(np.uint8).tolist()
    for start in range(0, len(words) - 63, 64):
        square = np.transpose(words[start : start + 64])
        words[start : start + 64] = [np.roll(word, -turns[start + row]) for row, word in enumerate(square)]
    return np.concatenate(words)


def told_mask(counts):
    return (np.argsort(ORDER) < np.asarray(counts)[:, None]).ravel()


def check(transformed, start, end, random_words):
    """`random_words` are the first 16 from the seed salt + start."""
    state = np.zeros(64, transformed.dtype)
    for word in transformed.reshape(-1, 64)[start:end]:
        state[7:] = state[7:] ^ state[:-7]
        state[:-9] = state[:-9] ^ state[9:]
        state ^= transform(word)
    masks = np.unpackbits(random_words.view(np.uint8), bitorder="little").reshape(16, 64).view(bool)
    return np.array([np.bitwise_xor.reduce(state[mask]) for mask in masks], transformed.dtype)


def decode(transformed, told):
    """The transformed errors that plain successive cancellation finds, given those where `told`."""
    received = transform(transformed * told)
    padding = max(1 << (told.size - 1).bit_length(), 128) - told.size
    llrs = np.append(1 - 2 * received.astype(int), np.full(padding, _MAX_LLR))
    codeword = _split(llrs, np.append(told, np.ones(padding, bool)))
    return transform(received ^ codeword[: told.size])


def _split(llrs, told):
    (low, high), (first_told, second_told) = llrs.reshape(2, -1), told.reshape(2, -1)
    first = _nearest(np.sign(low * high) * np.minimum(abs(low), abs(high)), first_told)
    second = _nearest(np.clip(high + np.where(first, -low, low), -_MAX_LLR, _MAX_LLR), second_told)
    return np.append(first ^ second, second)


def _nearest(llrs, told):
    if told.all():
        return np.zeros(told.size, np.uint8)
    return _split(llrs, told) if told.any() else (llrs < 0).view(np.uint8)
