"""Density evolution and the optimiser."""

from dataclasses import replace

import pytest

from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.soft.capacity import mapped_capacity
from keymend.common.ldpc.soft.ensembles import ensemble_for
from keymend.lab.design import multi_edge
from keymend.lab.design.density import EdgeEnsemble, channel_density
from keymend.lab.design.optimiser import Goal, optimise
from keymend.lab.design.published import published


def test_the_threshold_of_the_regular_code():
    assert EdgeEnsemble({3: 1}, {6: 1}).threshold() == pytest.approx(
        0.084, abs=0.0003
    )  # Richardson and Urbanke


@pytest.mark.parametrize("rate", [0.55, 0.6, 0.65, 0.7, 0.8, 0.85, 0.9])
def test_published_thresholds(rate):
    row = published()[rate]
    assert row.ensemble.rate == pytest.approx(rate, abs=0.002)
    assert row.ensemble.iterations(channel_density(row.threshold - 0.001))
    assert not row.ensemble.iterations(channel_density(row.threshold + 0.001))


def test_the_published_rate_three_quarters_is_limited_by_stability():
    growth = published()[0.75].ensemble.growth_near_zero
    assert growth(channel_density(0.0377)) < 1 < growth(channel_density(0.0379))


def test_puncturing_lowers_a_threshold_and_shortening_raises_it():
    ensemble = EdgeEnsemble({3: 1}, {6: 1})
    assert not ensemble.iterations(channel_density(0.075, punctured=0.1))
    assert ensemble.iterations(channel_density(0.092, shortened=0.1))


def test_the_optimiser_beats_the_regular_code():
    design = optimise(Goal(0.08, 25, 10))
    ensemble = EdgeEnsemble.from_columns(design.columns, design.efficiency * binary_entropy(0.08))
    assert design.efficiency < 1.21 and ensemble.iterations(channel_density(0.08)) <= 35


@pytest.mark.parametrize("snr", [0.015, 0.09, 0.16, 1])
def test_the_shipped_multi_edge_ensembles_decode_near_capacity_and_not_past_it(snr):
    shipped, channel = ensemble_for(mapped_capacity(snr)), multi_edge.channel_at(snr)
    near, past = (multi_edge.Evolution(replace(shipped, efficiency=each), channel) for each in (0.975, 1))
    assert near.iterations() < 300 < 900 < past.iterations()


def test_the_multi_edge_search_improves_a_poor_ensemble():
    poor = replace(ensemble_for(mapped_capacity(0.16)), efficiency=0.93, outer=(0.05, 0.25, 0.7, 0, 0, 0))
    found, channel = multi_edge.optimise(0.16, poor, steps=2), multi_edge.channel_at(0.16)
    before = multi_edge.Evolution(replace(poor, efficiency=found.efficiency), channel)
    assert multi_edge.Evolution(found, channel).iterations() < 0.8 * before.iterations()
