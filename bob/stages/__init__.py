"""Bob's side of a block's stages: agree, sift, prepare, correct, verify, amplify."""
