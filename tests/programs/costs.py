"""Users' costs, good and bad. Node i's is (i + 1)/2 · ‖x − i‖², so the optimum is a weighted mean."""

import os
import time

import numpy as np


class Plain:
    dimension = 3

    def __init__(self, rank, size):
        self.rank, self.calls = rank, 0

    def value(self, x):
        return (self.rank + 1) / 2 * np.sum((x - self.rank) ** 2)

    def gradient(self, x):
        self.calls += 1
        return (self.rank + 1) * (x - self.rank)


class Bounded(Plain):
    @property
    def lipschitz(self):
        return self.rank + 1


class Wide(Bounded):
    dimension = 5000


class Remembers(Bounded):
    """Answers from a cache if x is the one that it saw last."""

    def __init__(self, rank, size):
        super().__init__(rank, size)
        self.x = None
        self.gradient(np.zeros(self.dimension))

    def gradient(self, x):
        if not np.array_equal(x, self.x):
            self.x, self.answer = x, super().gradient(x)
        return self.answer


class RemembersWide(Remembers):
    dimension = 50_000


class Chatty(Bounded):
    def value(self, x):
        print("a line from the user's code")
        return super().value(x)


class WrongGradient(Bounded):
    def gradient(self, x):
        return super().gradient(x) * (1.01 if self.rank == 1 else 1)


class WrongShape(Bounded):
    def gradient(self, x):
        return super().gradient(x)[:, None]


class Uneven(Bounded):
    @property
    def dimension(self):
        return 3 + self.rank


class FailsLater(Bounded):
    def gradient(self, x):
        if self.rank == 2 and self.calls > 300:
            raise ZeroDivisionError("the sensor broke")
        return super().gradient(x)


class FailsAtOnce(Bounded):
    def gradient(self, x):
        if self.rank == 2:
            raise ZeroDivisionError("the sensor broke")
        return super().gradient(x)


class Freezes(Bounded):
    def gradient(self, x):
        if self.rank == 3 and self.calls > 300:
            time.sleep(1000)
        return super().gradient(x)


class Shifted(Bounded):
    """Reads data that no file of the experiment shows."""

    def value(self, x):
        return super().value(x - float(os.environ["SHIFT"]))

    def gradient(self, x):
        return super().gradient(x - float(os.environ["SHIFT"]))
