"""Writes the tables of docs/network.md."""

import resource
import time
import warnings
from multiprocessing import get_context

import numpy as np
from scipy import sparse

from benchmarks.tables import hardware, main, publish, show
from fmfix.simulator.random_networks import localizable, measure
from fusion.network.standing import rigidity
from testbed.networks import errors_m, followed_errors, from_truth, lying_network, rmse_m, solved

NETWORKS = 20
# Anchors, blind nodes, the field's side, radio range, noise, and the published RMSE.
SETTINGS = [(6, 33, 2.0, 0.7, 0.05, 0.0639), (7, 85, 8.0, 2.0, 0.10, 0.0949)]
METHODS = {"default": False, "drgd": True}


def sdp(net):
    """Biswas and Ye's relaxation, with each squared range weighted by its own sigma."""
    import cvxpy

    links, count = net.links, net.free.sum()
    ends = np.zeros((len(net.free), count + 2))
    ends[~net.free, :2], ends[net.free, 2:] = net.truth_m[~net.free], np.eye(count)
    rows = sparse.vstack(
        [sparse.kron(v, v) for v in map(sparse.csr_array, (ends[links.a] - ends[links.b])[:, None])]
    )
    gram = cvxpy.Variable((count + 2, count + 2), PSD=True)
    weights = np.sqrt(links.weights) / links.ranges_m
    misses = cvxpy.multiply(weights / weights.mean(), rows @ cvxpy.vec(gram, order="C") - links.ranges_m**2)
    # The quicker solver at each size. A tighter tolerance makes SCS slower, and no better.
    solver = {"solver": "CLARABEL"} if count < 50 else {"solver": "SCS", "eps": 1e-3}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cvxpy.Problem(cvxpy.Minimize(cvxpy.norm1(misses)), [gram[:2, :2] == np.eye(2)]).solve(**solver)
    return np.vstack([net.truth_m[~net.free], gram.value[2:, :2]])


def timed(function, *arguments, **options):
    began_s = time.process_time()
    return function(*arguments, **options), time.process_time() - began_s


def exact():
    rows = []
    for anchors, blind, side, reach, *_ in SETTINGS:
        nets = [
            localizable(anchors, blind, side, reach, 0.0, np.random.default_rng(seed))
            for seed in range(NETWORKS)
        ]
        for name, distributed in METHODS.items():
            worst = np.array([errors_m(net, solved(net, distributed).points_m).max() / reach for net in nets])
            rows.append(
                [
                    f"{anchors} anchors, {blind} blind",
                    name,
                    f"{(worst < 1e-6).sum()} of {NETWORKS}",
                    f"{worst.max():.0e}",
                ]
            )
    show(["Setting", "Method", "Networks within 1e-6", "Worst node / radio range"], rows)


def noisy():
    rows = []
    for anchors, blind, side, reach, noise, published in SETTINGS:
        nets = [
            localizable(anchors, blind, side, reach, noise, np.random.default_rng(seed))
            for seed in range(NETWORKS)
        ]
        title = f"{anchors} anchors, {blind} blind, {noise:.0%} noise"
        limit = np.median([rmse_m(net, from_truth(net)) for net in nets]) / reach
        relaxed = [timed(sdp, net) for net in nets]
        sdp_s = sum(seconds for _, seconds in relaxed)
        sdp_rmse = (
            np.median([rmse_m(net, points_m) for net, (points_m, _) in zip(nets, relaxed, strict=True)])
            / reach
        )
        rows += [
            [title, "published DRGD (one network)", published, "", "", ""],
            ["", "least squares from the truth", f"{limit:.4f}", "1.00", "", ""],
        ]
        rows.append(["", "SDP", f"{sdp_rmse:.4f}", f"{sdp_rmse / limit:.2f}", "1", ""])
        for name, distributed in METHODS.items():
            results = [timed(solved, net, distributed, stated=True) for net in nets]
            pairs = [(net, placing) for net, (placing, _) in zip(nets, results, strict=True)]
            rmse = np.median([rmse_m(net, p.points_m) for net, p in pairs]) / reach
            ratios = np.concatenate([errors_m(net, p.points_m) / p.radii95_m[net.free] for net, p in pairs])
            name += f" ({np.median([p.traffic.rounds for _, p in pairs]):.1e} rounds)" * distributed
            held = (
                f"{np.mean(ratios[np.isfinite(ratios)] <= 1):.1%} of the {np.isfinite(ratios).mean():.1%}"
                " placed"
            )
            rows.append(
                [
                    "",
                    name,
                    f"{rmse:.4f}",
                    f"{rmse / limit:.2f}",
                    f"{sdp_s / sum(s for _, s in results):.1f}",
                    held,
                ]
            )
    publish(
        "network.md",
        "noisy",
        [
            "Setting",
            "Method",
            "Median RMSE / radio range",
            "Over the limit",
            "Speed, SDP = 1",
            "Within radius",
        ],
        rows,
    )


def moving():
    rows = []
    for speed in (0.1, 0.7):
        for name, distributed in METHODS.items():
            errors = (
                np.array([list(followed_errors(speed, seed, distributed)) for seed in range(NETWORKS)]) / 0.7
            )
            rows.append(
                [
                    speed,
                    name,
                    f"{np.isfinite(errors).mean():.2%}",
                    f"{(errors > 1e-6).sum()} of {np.isfinite(errors).sum()}",
                    f"{np.nanmax(errors):.0e}",
                ]
            )
    show(
        ["Longest step", "Method", "Positions given", "Off by over 1e-6", "Worst / radio range"],
        rows,
    )


def lying():
    rows = []
    for noise in (0.0, 0.02):
        nets = [lying_network(noise, seed) for seed in range(NETWORKS)]
        truth = np.concatenate([net.lying for net in nets])
        for name, distributed in METHODS.items():
            # No sigmas are given, as in a file of bare ranges.
            placings = [
                solved(
                    type(net)(net.truth_m, net.free, net.links.weighted(np.ones(len(net.lying))), net.lying),
                    distributed,
                    robust=True,
                )
                for net in nets
            ]
            named = np.concatenate([p.lying for p in placings])
            placed = np.array([p.statuses[net.free] == "ok" for net, p in zip(nets, placings, strict=True)])
            errors = np.array(
                [errors_m(net, p.points_m) / 4.5 for net, p in zip(nets, placings, strict=True)]
            )[placed]
            rows.append(
                [
                    f"{noise:.0%}",
                    name,
                    f"{named[truth].sum()} of {truth.sum()}",
                    f"{named[~truth].sum()} of {(~truth).sum()}",
                    f"{placed.sum()} of {placed.size}",
                    f"{np.sqrt(np.mean(errors**2)):.1e}",
                    f"{errors.max():.1e}",
                ]
            )
    show(
        [
            "Noise",
            "Method",
            "Liars named",
            "Honest links named",
            "Nodes placed",
            "Their RMSE / radio range",
            "Worst",
        ],
        rows,
    )


def _large(nodes):
    rng = np.random.default_rng(nodes)
    net = measure(rng.uniform(0, np.sqrt(nodes), (nodes, 2)), nodes // 50, 2.0, 0.02, rng)
    placing, seconds = timed(solved, net, stated=True)
    ratios = errors_m(net, placing.points_m) / placing.radii95_m[net.free]
    pinned = rigidity.pinned(net.links, net.free, 2, rng)[net.free].mean()
    held = (
        f"{np.mean(ratios[np.isfinite(ratios)] <= 1):.1%} of the {np.isfinite(ratios).mean():.1%} placed"
        f" ({pinned:.1%} can be)"
    )
    return len(net.lying), seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, held


def large():
    sizes = (1000, 3000, 10_000)
    with get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.map(_large, sizes, 1)
    unit_s = results[0][1] / results[0][0]
    rows = [
        [n, links, f"{s:.1f}", f"{s / links / unit_s:.2f}", f"{mb:.0f}", held]
        for n, (links, s, mb, held) in zip(sizes, results, strict=True)
    ]
    show(
        ["Nodes", "Links", "CPU s", "Time per link, first = 1", "Peak MB", "Within radius"],
        rows,
        f"Measured on {hardware()}.",
    )


if __name__ == "__main__":
    main([exact, noisy, moving, lying, large])
