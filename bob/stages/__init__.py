"""Bob's side of a block's stages: agree, prepare, correct, verify, amplify."""
