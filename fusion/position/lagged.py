"""Fixed-lag smoothing: earlier estimates go on learning from later measurements.

Each earlier estimate is a state that no longer moves. Only its covariance with the present state is kept,
so the cost grows with the lag and not with its square.
"""

import numpy as np


class Lagged:
    def __init__(self, size: int, states: int) -> None:
        self.x, self.p = np.zeros((0, size)), np.zeros((0, size, size))
        self.cross = np.zeros((0, size, states))  # estimate, its own values, the present state's

    def push(self, x: np.ndarray, p: np.ndarray, cross: np.ndarray) -> None:
        self.x = np.concatenate([self.x, x[None]])
        self.p = np.concatenate([self.p, p[None]])
        self.cross = np.concatenate([self.cross, cross[None]])

    def pop(self) -> tuple[np.ndarray, np.ndarray]:
        """The oldest estimate and its covariance."""
        oldest = self.x[0].copy(), self.p[0].copy()
        self.x, self.p, self.cross = self.x[1:], self.p[1:], self.cross[1:]
        return oldest

    def learn(
        self, design: np.ndarray, weighted: np.ndarray, information: np.ndarray, state_p: np.ndarray
    ) -> None:
        """Learn from innovations that are `weighted` by their `information`, the inverse of their covariance.

        `state_p` is the present state's covariance before the update.
        """
        shared = self.cross @ design.T
        gain = shared @ information
        self.x += shared @ weighted
        self.p -= gain @ shared.transpose(0, 2, 1)
        self.cross -= gain @ (design @ state_p)
