"""Bob with a cluster that is only a function call: what it is sent, and what he makes of its answers."""

import pickle
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from keymend.bob.cluster import jobs
from keymend.bob.cluster.dispatch import ClusterWorkers, Undone
from keymend.bob.decoding import BitBrief
from keymend.common.bits import lanes_of
from keymend.common.block.classes import Classes
from keymend.common.block.options import Options
from keymend.common.ldpc.classic import hiding_columns
from keymend.common.ldpc.code import shared_code
from keymend.lab.channel import Channel
from tests.conftest import ROOT
from tests.conversation import WORKERS, block_from, converse, keys, seeded
from tests.recount import assert_counted

BITS = 60_003
CASES = {
    "cold": (Channel(0.03), {}),
    "a low hint": (Channel(0.05), {"qber_hint": 0.035}),
    "asymmetric": (Channel(0.03, asymmetry=4), {}),
    "labelled": (Channel(0.03, asymmetry=2, class_qbers=(0.005, 0.055)), {}),
    "classic": (Channel(0.06), {"method": "ldpc-classic", "qber_hint": 0.056, "sample_bits": 0}),
}


class OneWorker:
    def __init__(self, spoil=lambda answer: answer):
        self.payloads, self.verdicts, self._spoil = [], [], spoil
        self._solver = jobs.Solver()

    def ask(self, job, near):
        self.payloads.append(pickle.dumps(job))
        return self._spoil(jobs.work_on(jobs.FORMAT, self.payloads[-1], self._solver)), "worker"

    def count(self, *, accepted):
        self.verdicts.append(accepted)


class EverNewWorkers(OneWorker):
    def ask(self, job, near):
        return jobs.Solver().solve(job, shared_code(job.brief.shape)), "worker"


class Unsteady(OneWorker):
    def __init__(self, period):
        super().__init__()
        self._period, self._turns = period, count(1)

    def ask(self, job, near):
        if next(self._turns) % self._period == 0:
            raise Undone
        return super().ask(job, near)


def link(cluster, case, mask=None):
    """Three blocks in a row, with no chance left to the OS. `mask` is added to both keys."""
    channel, options = CASES[case]
    history, unevenness, talks = {}, {}, []
    both_sites = {"history": history, "bobs_history": unevenness, "random": seeded()}
    workers = ClusterWorkers(cluster, WORKERS, share_labels=True, random=seeded())
    for seed, (alices, bobs, labels) in zip(range(3), channel.labelled_pairs(BITS, 1), strict=False):
        both = (alices ^ mask, bobs ^ mask) if mask else (alices, bobs)
        classes = None if labels is None else Classes.of(labels)
        talks.append(converse(*both, seed=seed, classes=classes, workers=workers, **both_sites, **options))
        assert talks[-1].keys == (both[0], both[0])
        assert_counted(talks[-1].report, talks[-1].messages)
    return talks


def messages(talks):
    return [talk.messages for talk in talks]


@pytest.mark.parametrize("case", CASES)
def test_workers_get_the_same_bytes_whatever_the_key(case):
    """With the errors held fixed, any bit that depended on the key would show."""
    first, second = OneWorker(), OneWorker()
    link(first, case)
    link(second, case, mask=keys(BITS, 0, seed=2)[0])
    assert first.payloads == second.payloads and len(first.payloads) > 3 and all(first.verdicts)


@pytest.mark.parametrize("case", CASES)
def test_bob_says_the_same_whatever_is_lost(case):
    steady = OneWorker()
    said = messages(link(steady, case))
    assert max(len(pickle.loads(payload).runs) for payload in steady.payloads) > 1 or case == "classic"
    for cluster in EverNewWorkers(), Unsteady(2), Unsteady(1):
        assert messages(link(cluster, case)) == said


def test_workers_recover_the_hidden_filler_of_ldpc_classic_as_the_docs_say():
    answers, draws, random = [], [], seeded()
    worker = OneWorker(lambda answer: answers.append(answer) or answer)
    options = {"method": "ldpc-classic", "qber_hint": 0.035, "sample_bits": 0}
    workers = ClusterWorkers(worker, WORKERS)
    converse(
        *keys(BITS, 0.03), workers=workers, random=lambda n: draws.append(random(n)) or draws[-1], **options
    )
    brief = pickle.loads(worker.payloads[-1]).brief
    erased = int(lanes_of(brief.erased).sum())
    places = (hiding_columns(brief.shape)[:, None] * 64 + np.arange(64)).ravel()[:erased]
    filler = np.unpackbits(np.frombuffer(max(draws, key=len), np.uint8), count=erased)
    assert erased > 1000 and np.array_equal(lanes_of(answers[-1].pattern)[places], filler)
    assert "hidden filler bits" in (ROOT / "docs/cluster.md").read_text()


def test_labels_pay_on_a_cluster_too():
    labelled, plain = (link(OneWorker(), case)[-1].report for case in ("labelled", "cold"))
    assert labelled.net_efficiency < plain.net_efficiency - 0.05


def changed(**fields):
    return lambda run: replace(run, **{name: spoil(run) for name, spoil in fields.items()})


WRONG_ANSWERS = {
    "nothing": lambda _: None,
    "no run": lambda run: vars(run),
    "a short pattern": changed(pattern=lambda run: run.pattern[:-1]),
    "a pattern of floats": changed(pattern=lambda run: run.pattern.astype(float)),
    "no errors at all": changed(pattern=lambda run: run.pattern & np.uint64(0)),
    "success for a stall": changed(unsatisfied_checks=lambda run: int(not run.unsatisfied_checks)),
    "an impossible count": changed(unsatisfied_on_input=lambda _: 1 << 40),
    "no rates": changed(rate_logs=lambda _: None),
    "too few rates": changed(rate_logs=lambda _: [0.0]),
    "rates in words": changed(rate_logs=lambda _: ["high"] * 4),
    "impossible rates": changed(rate_logs=lambda _: [np.nan] * 4),
}


@pytest.fixture(scope="module")
def honest():
    return messages(link(OneWorker(), "labelled"))


@pytest.mark.parametrize("wrong", WRONG_ANSWERS)
def test_a_wrong_answer_is_thrown_away(honest, wrong):
    cluster = OneWorker(WRONG_ANSWERS[wrong])
    assert messages(link(cluster, "labelled")) == honest
    assert cluster.verdicts and not any(cluster.verdicts)


def test_a_worker_of_another_release_refuses():
    link(cluster := OneWorker(), "cold")
    job = pickle.loads(cluster.payloads[0])
    other_code = jobs.FORMAT, job._replace(brief=replace(job.brief, fingerprint=bytes(8)))
    for job_format, sent in (jobs.FORMAT - 1, job), (jobs.FORMAT + 1, job), other_code:
        with pytest.raises(jobs.OtherRelease):
            jobs.work_on(job_format, pickle.dumps(sent))


def test_labels_stay_at_bob_unless_shared_and_unrelated_to_the_bits():
    bits = keys(BITS, 0)[1]
    basis = np.random.default_rng(3).integers(0, 2, BITS, np.uint8)

    def reason(labels, share):
        block = block_from("b", bits, Options(), classes=Classes.of(labels))
        return ClusterWorkers(OneWorker(), WORKERS, share).reason_to_keep(block)

    assert "dask_share_labels" in reason(basis, share=False)
    assert reason(basis, share=True) is None and reason(0 * basis, share=False) is None
    for detector in bits.unpack(), 2 * basis + (bits.unpack() ^ basis):
        assert "values" in reason(detector, share=True)


def test_weights_by_value_are_never_sent():
    brief = BitBrief(None, b"", 0.02, 9, planes=keys(BITS, 0)[1].words()[None])
    with pytest.raises(ValueError, match="must not"):
        ClusterWorkers(OneWorker(), WORKERS).start(brief, None)


def test_jobs_and_answers_keep_their_format():
    """They are pickled, so the format is these places and names."""
    answers = []
    worker = OneWorker(lambda answer: answers.append(answer) or answer)
    link(worker, "labelled")
    job = pickle.loads(worker.payloads[0])
    parts = job, job.brief, job.brief.shape, job.brief.rates, answers[0]
    names = (getattr(each, "_fields", None) or vars(each) for each in parts)
    assert jobs.FORMAT == 5
    assert [f"{type(each).__module__}.{type(each).__name__} {' '.join(next(names))}" for each in parts] == [
        "keymend.bob.cluster.jobs.Job decoding_id brief runs",
        "keymend.bob.decoding.BitBrief shape fingerprint qber patience known erased probe_edges rates planes",
        "keymend.common.ldpc.code.CodeShape columns_by_degree rows",
        "keymend.bob.unevenness.Rates sizes logs",
        "keymend.common.ldpc.decoder.Run pattern iterations "
        "unsatisfied_checks unsatisfied_on_input rate_logs",
    ]
