from dataclasses import replace

import numpy as np
import pytest

from fmfix.simulator.random_networks import localizable, measure
from fusion.network.links import Links
from fusion.network.moving.history import Follower
from fusion.network.standing.locate import locate
from fusion.network.standing.placing import Method
from testbed.networks import errors_m, followed_errors, from_truth, lying_network, rmse_m, solved

both_methods = pytest.mark.parametrize("distributed", [False, True], ids=["central", "drgd"])


@both_methods
@pytest.mark.parametrize(
    ("setting", "seed"),
    [((6, 33, 2, 0.7), 9), ((7, 85, 8, 2), 38), ((7, 85, 8, 2), 47), ((3, 40, 2, 0.75), 9)],
)
def test_exact_ranges_give_the_truth_even_where_the_first_map_is_folded(distributed, setting, seed):
    net = localizable(*setting, 0.0, np.random.default_rng(seed))
    assert errors_m(net, solved(net, distributed).points_m).max() < 1e-6 * setting[3]


def test_three_dimensions_work_too():
    net = localizable(5, 30, 2, 1.2, 0.0, np.random.default_rng(0), axes=3)
    assert errors_m(net, solved(net).points_m).max() < 1e-6


@both_methods
def test_with_noise_the_error_is_that_of_least_squares_from_the_truth(distributed):
    nets = [localizable(6, 33, 2, 0.7, 0.05, np.random.default_rng(seed)) for seed in range(5)]
    assert (
        np.median(
            [
                rmse_m(net, solved(net, distributed, stated=True).points_m) / rmse_m(net, from_truth(net))
                for net in nets
            ]
        )
        < 1.02
    )


@pytest.mark.parametrize("stated", [True, False])
def test_the_radii_of_a_large_network_hold(stated):
    rng = np.random.default_rng(0)
    net = measure(rng.uniform(0, 30, (900, 2)), 60, 2.1, 0.02, rng)
    placing = solved(
        net if stated else replace(net, links=net.links.weighted(np.ones(len(net.lying)))), stated=stated
    )
    ratios = errors_m(net, placing.points_m) / placing.radii95_m[net.free]
    assert np.isfinite(ratios).mean() > 0.97
    assert 0.9 < np.mean(ratios[np.isfinite(ratios)] < 1) < 0.99 and np.nanmax(ratios) < 3


@both_methods
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_the_links_that_lie_are_named(distributed, noise):
    net = lying_network(noise, seed=1)
    placing = solved(net, distributed, robust=True, stated=bool(noise))
    assert placing.lying.tolist() == net.lying.tolist()
    assert rmse_m(net, placing.points_m) < 1e-6 + 3 * noise


@both_methods
@pytest.mark.parametrize("speed", [0.1, 0.7])
def test_moving_nodes_are_followed(distributed, speed):
    errors = np.array(list(followed_errors(speed, 0, distributed)))
    assert np.isfinite(errors).mean() > 0.97 and np.nanmax(errors) < 1e-6


POINTS_M = np.array(
    [(0, 0), (10, 0), (0, 10), (4, 3), (7, 8), (12, 6), (13, 2), (20, 20), (22, 25), (5, 0.01), (5, -4)]
)
FREE = np.arange(len(POINTS_M)) > 2
ANCHORS_M = np.where(FREE[:, None], np.nan, POINTS_M)


def links_of(pairs, points_m=POINTS_M):
    a, b = np.array(pairs).T
    return Links(
        len(points_m), a, b, np.linalg.norm(points_m[a] - points_m[b], axis=1), np.full(len(a), 0.02**-2)
    )


def test_a_node_that_cannot_be_pinned_down_is_reported_as_that():
    pinned, two_links, island = [(3, 0), (3, 1), (3, 2)], [(4, 1), (4, 2)], [(7, 8)]
    hinged = [(5, 1), (5, 3), (6, 1), (6, 3), (5, 6)]  # three links each, yet the pair can fold over
    in_line = [(9, 0), (9, 1), (9, 2), (9, 3), (10, 0), (10, 1), (10, 9)]
    placing = locate(
        links_of(pinned + two_links + hinged + island + in_line),
        FREE,
        ANCHORS_M,
        Method(stated=True),
        np.random.default_rng(0),
    )
    assert placing.statuses[3:].tolist() == [
        "ok",
        "too_few_links",
        "ambiguous",
        "ambiguous",
        "cut_off",
        "cut_off",
        "ok",
        "ambiguous",
    ]
    assert np.isfinite(placing.radii95_m).tolist() == [
        status in ("ok", "anchor") for status in placing.statuses
    ]


@pytest.mark.parametrize("drift_m", [0, 1])
def test_nodes_that_stand_still_serve_as_anchors_and_one_that_has_crept_is_not_trusted(drift_m):
    follower = Follower(FREE, ANCHORS_M, Method(stated=True), np.random.default_rng(0))
    follower.step(links_of([(node, anchor) for node in range(3, 8) for anchor in range(3)]))
    later_m = POINTS_M.copy()
    later_m[7], later_m[3] = (9, 5), later_m[3] - drift_m
    placing = follower.step(links_of([(7, 3), (7, 4), (7, 5), (7, 6)], later_m))  # no anchor is in reach
    assert (placing.statuses[7] == "ok") == (not drift_m)
    assert drift_m or placing.points_m[7] == pytest.approx((9, 5), abs=1e-6)


def test_a_wing_that_could_fold_over_within_the_noise_gets_no_position():
    hinge_m, wing_m = [(0, 5), (5, 5.01), (10, 5)], [(2, 9), (5, 11), (8, 9)]
    points_m = np.array([(0, 0), (10, 0), (5, -4), *hinge_m, *wing_m])
    pairs = [(a, b) for a in range(3, 9) for b in range(a) if a < 6 or b >= 3]
    free = np.arange(9) > 2
    start_m = np.where(free[:, None], np.nan, points_m)
    links = links_of(pairs, points_m)
    links = replace(links, ranges_m=np.random.default_rng(0).normal(links.ranges_m, 0.02))
    placing = locate(links, free, start_m, Method(stated=True), np.random.default_rng(0))
    assert placing.statuses[3:].tolist() == ["ok"] * 3 + ["ambiguous"] * 3
