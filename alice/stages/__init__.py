"""Alice's side of a block's stages: agree, sift, check, map, prepare, correct, verify, amplify."""
