"""Polar codes (Arikan, 2009) for syndrome decoding: the half of the method that both sides share.

A frame's *polar transform* is an invertible map made of XORs. It *polarises* the frame: given the bits before
it, nearly every bit of the transform is either almost certain to Bob or almost unknown. Alice discloses the
uncertain ones, which are called the *frozen bits*. Bob decides the others one after another, which is called
*successive cancellation*.

A frame is cut into *segments*, each with a short check. Where a segment fails its check, Bob tries again with
some of his decisions flipped. A *lane* is one of the 64 bit positions in a word.

All key bits are taken to be equally likely to be wrong. Frames below 2^20 bits polarise too little to compete
with LDPC.
"""
