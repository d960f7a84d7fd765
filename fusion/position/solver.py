"""Position from range differences: constrained weighted least squares, then Gauss-Newton."""

from dataclasses import dataclass

import numpy as np

from fusion.site import Geometry

# Physics:
CONE = np.array([1.0, 1.0, -1.0])  # the constraint: x² + y² − d² = 0
FURTHEST_M = 400e3  # beyond the radio horizon of any tower
# Design:
STEPS = 30
LONGEST_STEP_M = 30e3


@dataclass(frozen=True, slots=True)
class RangeProblem:
    """How much further some towers are from the mobile than from the reference, plus a common offset."""

    geometry: Geometry
    stations: np.ndarray  # rows of the geometry
    ranges_m: np.ndarray
    covariance_m2: np.ndarray

    def only(self, used: np.ndarray) -> "RangeProblem":
        return RangeProblem(
            self.geometry, self.stations[used], self.ranges_m[used], self.covariance_m2[used][:, used]
        )

    def residuals_m(self, point_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ranges less those of this point, and the gradients there."""
        differences_m, gradients = self.geometry.differences_m(point_m)
        return self.ranges_m - differences_m[self.stations], gradients[self.stations]


@dataclass(frozen=True, slots=True)
class Solution:
    point_m: np.ndarray
    offset_m: float  # common to all ranges: the clocks'
    covariance_m2: np.ndarray
    chi2: float
    gain: np.ndarray  # of the point, by each range
    hdop: float


def closed_form(towers_m: np.ndarray, ranges_m: np.ndarray, covariance_m2: np.ndarray) -> list[np.ndarray]:
    """Every point on a plane at which the constrained cost is stationary. Needs no first guess.

    With the first tower as origin, p the mobile, d = |p| and a_i the range differences,
    |s_i|² − a_i² = 2 s_i·p + 2 a_i d, which is linear in (p, d) apart from the constraint.
    """
    unit_m = float(np.ptp(towers_m, axis=0).max())
    s = (towers_m[1:] - towers_m[0]) / unit_m
    a = (ranges_m[1:] - ranges_m[0]) / unit_m
    differencing = np.hstack([-np.ones((len(a), 1)), np.eye(len(a))])
    weights = np.linalg.inv(differencing @ covariance_m2 @ differencing.T)
    design = 2 * np.column_stack([s, a])
    weighted = design.T @ weights / np.trace(weights)
    normal = weighted @ design
    right = weighted @ ((s * s).sum(axis=1) - a * a)

    found = []
    # Three masts, or towers in a line, leave one direction free. The cone cuts it in two points.
    values, vectors = np.linalg.eigh(normal)
    base = vectors[:, 1:] @ (right @ vectors[:, 1:] / (values[1:] + 1e-15))
    free = vectors[:, 0]
    for root in np.roots([free @ (CONE * free), 2 * base @ (CONE * free), base @ (CONE * base)]):
        found.append(base + root.real * free)
    if values[0] > 1e-10 * values[2]:
        # (normal + λ·cone) θ = right; in the eigenvectors of cone·normal the constraint is a quartic in λ.
        mu, basis = np.linalg.eig(CONE[:, None] * normal)
        q = np.linalg.solve(basis, CONE * right)
        terms = (basis * basis * CONE[:, None]).sum(axis=0) * q * q
        quartic = sum(terms[k] * np.poly(-np.repeat(np.delete(mu, k), 2)) for k in range(3))
        for root in np.roots(np.real(quartic)):
            if abs(root.imag) <= 1e-6 * abs(root):
                found.append(np.real(basis @ (q / (mu + root.real + 1e-300))))
    return [
        towers_m[0] + unit_m * theta[:2] for theta in found if theta[2] > -0.01 and np.isfinite(theta).all()
    ]


def refine(problem: RangeProblem, point_m: np.ndarray) -> Solution | None:
    """The nearest minimum on the ellipsoid at the mobile's height, if there is one within reach."""
    weights = np.linalg.inv(problem.covariance_m2)
    offset_shares = weights.sum(axis=0) / weights.sum()
    weights = weights - np.outer(weights.sum(axis=0), offset_shares)  # blind to the common offset
    best_m, best_chi2, step_m = point_m, np.inf, np.zeros(2)
    for _ in range(STEPS):
        if not np.abs(point_m).max() < FURTHEST_M:
            return None
        residuals_m, gradients = problem.residuals_m(point_m)
        offset_m = float(offset_shares @ residuals_m)
        residuals_m -= offset_m
        chi2 = float(residuals_m @ weights @ residuals_m)
        if chi2 > best_chi2 * (1 + 1e-9) + 1e-6:
            # The last step overshot, so a shorter one is tried.
            step_m = step_m / 4
            point_m = best_m + step_m
            continue
        weighted = gradients.T @ weights
        normal = weighted @ gradients
        covariance_m2 = np.linalg.inv(normal + (1e-12 * np.trace(normal) + 1e-14) * np.eye(2))
        gain = covariance_m2 @ weighted
        best_m, best_chi2, step_m = point_m, chi2, gain @ residuals_m
        if step_m @ normal @ step_m < 1e-4 * max(1.0, chi2 / 100):
            return Solution(point_m + step_m, offset_m, covariance_m2, chi2, gain, _hdop(gradients))
        step_m *= min(1.0, LONGEST_STEP_M / float(np.hypot(*step_m)))
        point_m = point_m + step_m
    return None


def _hdop(gradients: np.ndarray) -> float:
    centred = gradients - gradients.mean(axis=0)
    return float(np.sqrt(np.trace(np.linalg.inv(centred.T @ centred + 1e-12 * np.eye(2)))))


def linear_chi2(problem: RangeProblem, point_m: np.ndarray) -> float:
    """What one least-squares step from this point leaves of the residuals."""
    residuals_m, gradients = problem.residuals_m(point_m)
    columns = np.column_stack([gradients, np.ones(len(gradients)), residuals_m])
    products = columns.T @ np.linalg.solve(problem.covariance_m2, columns)
    normal, right = products[:3, :3] + 1e-14 * np.eye(3), products[3, :3]
    return float(products[3, 3] - right @ np.linalg.solve(normal, right))


def solve(problem: RangeProblem) -> list[Solution]:
    """Each distinct minimum, best first."""
    geometry, stations = problem.geometry, problem.stations
    ranges_m = problem.ranges_m + geometry.reference_ranges_m[stations]
    starts_m = closed_form(geometry.towers_m[stations, :2], ranges_m, problem.covariance_m2)
    solutions: list[Solution] = []
    for start_m in [*starts_m, np.zeros(2)]:
        solution = refine(problem, start_m)
        if solution and all(sigmas_apart(solution, other.point_m) > 1 for other in solutions):
            solutions.append(solution)
    return sorted(solutions, key=lambda solution: solution.chi2)


def sigmas_apart(solution: Solution, point_m: np.ndarray, covariance_m2: np.ndarray | float = 0.0) -> float:
    apart_m = point_m - solution.point_m
    return float(np.sqrt(abs(apart_m @ np.linalg.solve(solution.covariance_m2 + covariance_m2, apart_m))))


def radius95_m(covariance_m2: np.ndarray) -> float:
    """The circle that holds 95 % of a two-dimensional normal distribution, to 0.3 %."""
    minor2, major2 = np.maximum(np.linalg.eigvalsh(covariance_m2), 1e-30)
    ratio = np.sqrt(minor2 / major2)
    # A cubic through the exact values for a line (1.960) and a circle (2.448).
    return float(np.sqrt(major2) * (1.9600 + ratio**2 * (0.125 + 0.363 * ratio)))
