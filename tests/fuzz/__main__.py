"""One target under atheris, for scripts/fuzz: `python -m tests.fuzz TARGET FOLDER [LIBFUZZER_FLAGS]`."""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["keymend", "tests"]):
    from tests.fuzz import messages, native, store

name, folder, *flags = sys.argv[1:]
((target, seeds),) = (
    each for each in (messages.SEEDS | native.SEEDS | store.SEEDS).items() if each[0].__name__ == name
)
corpus = Path(folder, name)
corpus.mkdir(parents=True, exist_ok=True)
for number, seed in enumerate(seeds()):
    (corpus / f"seed-{number}").write_bytes(seed)
atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={corpus}-", *flags], target)
atheris.Fuzz()
