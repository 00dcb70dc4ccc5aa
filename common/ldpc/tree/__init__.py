"""A polar tree with a short LDPC code at each leaf, by which `ldpc` and `ldpc-fast` correct long blocks.

A *polar step* turns a run of bits into two runs of half the length: the XOR of its halves, and its second
half. Bob knows less of the first, and once he has corrected that, more of the second. After a few steps, most
runs are either hopeless, and are told whole, or so sure that a 16-bit *check* is enough. The others each get
an LDPC code. The runs at which the steps end are the tree's *leaves*, and Bob corrects them in order.

One long LDPC code needs a hundred iterations over every bit. Here only the bits in doubt are iterated over,
in leaves that fit the CPU's cache. This is a generalised concatenated code (Blokh and Zyablov, 1974).
"""
