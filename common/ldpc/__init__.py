"""Low-density parity-check (LDPC) codes, their decoder, and how a block is laid out on them.

A block is cut into *frames*, which are decoded separately. A *check* is the parity of some of a frame's bits,
and the *syndrome* is the values of all the checks. Alice discloses her syndrome, and Bob finds his errors
from how his own differs. If his decoder *stalls*, that is, stops making progress, he asks for a *reveal* of
more parities.

The codes work on words of 64 bits, whose positions are called *lanes*. A *column* is one word of a frame, and
a *row* is 64 checks. An *edge* puts a column into a row, and the *degree* of a column or a row is its number
of edges. A code's *rate* is the share of a frame that its syndrome does not disclose.
"""
