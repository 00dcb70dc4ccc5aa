"""Polar codes (Arikan, 2009) for syndrome decoding: the half of the method that both sides share.

Alice discloses the *frozen bits* of a frame's polar transform, and Bob decides the others by successive
cancellation, with bit flipping where a segment fails its check. All bits are taken to be alike, and frames
below 2^20 bits polarise too little to compete with LDPC.
"""
