"""Bob with a cluster that is only a function call: what it is sent, and what he makes of its answers."""

import pickle
import random
from dataclasses import replace
from itertools import count
from unittest import mock

import numpy as np
import pytest

from keymend.alice.methods.ldpc import LdpcClassic
from keymend.bob.cluster import jobs
from keymend.bob.cluster.dispatch import ClusterWorkers, Undone
from keymend.bob.decoding import Brief
from keymend.common.bits import lanes_of
from keymend.common.block.block import Block
from keymend.common.block.classes import Classes
from keymend.common.block.options import Options
from keymend.common.ldpc.code import shared_code
from keymend.lab.channel import Channel
from tests import conversation
from tests.conftest import ROOT
from tests.conversation import WORKERS, converse, keys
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

    def ask(self, job, near):
        self.payloads.append(pickle.dumps(job))
        return self._spoil(jobs.work_on(jobs.FORMAT, self.payloads[-1])), "worker"

    def count(self, *, accepted):
        self.verdicts.append(accepted)


class EverNewWorkers(OneWorker):
    def ask(self, job, near):
        return jobs.Solver().solve(job, shared_code(job.shape)), "worker"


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
    with (
        mock.patch.object(conversation, "WORKERS", ClusterWorkers(cluster, WORKERS, share_labels=True)),
        mock.patch("secrets.token_bytes", random.Random(1).randbytes),
        mock.patch.object(jobs, "_solver", jobs.Solver()),
    ):
        for seed, (alices, bobs, labels) in zip(range(3), channel.labelled_pairs(BITS, 1), strict=False):
            both = (alices ^ mask, bobs ^ mask) if mask else (alices, bobs)
            extras = {} if labels is None else {"classes": Classes.of(labels)}, {"memory": unevenness}
            talks.append(converse(*both, history=history, seed=seed, bobs_extras=extras, **options))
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
    answers, filler = [], random.Random(1).randbytes
    worker = OneWorker(lambda answer: answers.append(answer) or answer)
    with (
        mock.patch.object(conversation, "WORKERS", ClusterWorkers(worker, WORKERS, share_labels=False)),
        mock.patch("secrets.token_bytes", filler),
        mock.patch.object(LdpcClassic, "begin", autospec=True, side_effect=LdpcClassic.begin) as begin,
    ):
        converse(*keys(BITS, 0.03), method="ldpc-classic", qber_hint=0.035, sample_bits=0)
    erased = lanes_of(pickle.loads(worker.payloads[-1]).brief.erased) == 1
    (hidden,) = begin.call_args.args[0]._words
    assert erased.sum() > 1000 and np.array_equal(
        lanes_of(answers[-1].attempt.pattern)[erased], lanes_of(hidden)[erased]
    )
    assert "hidden filler bits" in (ROOT / "docs/cluster.md").read_text()


def test_labels_pay_on_a_cluster_too():
    labelled, plain = (link(OneWorker(), case)[-1].report for case in ("labelled", "cold"))
    assert labelled.net_efficiency < plain.net_efficiency - 0.05


def changed(**fields):
    return lambda answer: replace(
        answer, attempt=replace(answer.attempt, **{k: f(answer.attempt) for k, f in fields.items()})
    )


WRONG_ANSWERS = {
    "nothing": lambda _: None,
    "no attempt": lambda answer: replace(answer, attempt=b""),
    "a short pattern": changed(pattern=lambda attempt: attempt.pattern[:-1]),
    "a pattern of floats": changed(pattern=lambda attempt: attempt.pattern.astype(float)),
    "no errors at all": changed(pattern=lambda attempt: attempt.pattern & np.uint64(0)),
    "success for a stall": changed(failed_checks=lambda attempt: int(not attempt.failed_checks)),
    "an impossible count": changed(checks_at_odds=lambda _: 1 << 40),
    "no rates": lambda answer: replace(answer, logs=None),
    "impossible rates": lambda answer: replace(answer, logs=answer.logs * np.nan),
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
    other_code = jobs.FORMAT, replace(job, fingerprint=bytes(8))
    for job_format, sent in (1, job), (2, job), (jobs.FORMAT + 1, job), other_code:
        with pytest.raises(jobs.OtherRelease):
            jobs.work_on(job_format, pickle.dumps(sent))


def test_labels_stay_at_bob_unless_shared_and_unrelated_to_the_bits():
    bits = keys(BITS, 0)[1]
    basis = np.random.default_rng(3).integers(0, 2, BITS, np.uint8)

    def reason(labels, share):
        block = Block("b", bits, Options(), classes=Classes.of(labels))
        return ClusterWorkers(OneWorker(), WORKERS, share).reason_to_keep(block)

    assert "dask_share_labels" in reason(basis, share=False)
    assert reason(basis, share=True) is None and reason(0 * basis, share=False) is None
    for detector in bits.unpack(), 2 * basis + (bits.unpack() ^ basis):
        assert "values" in reason(detector, share=True)


def test_weights_by_value_are_never_sent():
    brief = Brief(0.02, 9, planes=keys(BITS, 0)[1].words()[None])
    with pytest.raises(ValueError, match="must not"):
        ClusterWorkers(OneWorker(), WORKERS).start_decoding(None, None, brief)


def test_jobs_and_answers_keep_format_1():
    """They are pickled, so the format is these places and names."""
    answers = []
    worker = OneWorker(lambda answer: answers.append(answer) or answer)
    link(worker, "labelled")
    job = pickle.loads(worker.payloads[0])
    parts = job, job.shape, job.brief, job.brief.rates, answers[0], answers[0].attempt
    assert jobs.FORMAT == 3
    assert [f"{type(each).__module__}.{type(each).__name__} {' '.join(vars(each))}" for each in parts] == [
        "keymend.bob.cluster.jobs.Job decoding_id shape fingerprint brief runs",
        "keymend.common.ldpc.code.CodeShape columns_by_degree rows",
        "keymend.bob.decoding.Brief qber patience known erased probe_edges rates planes",
        "keymend.bob.unevenness.Rates sizes logs",
        "keymend.bob.cluster.jobs.Answer attempt logs",
        "keymend.common.ldpc.decoder.Attempt pattern sweeps failed_checks checks_at_odds",
    ]
