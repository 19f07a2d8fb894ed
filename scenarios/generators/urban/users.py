"""Users: where they are, behind which walls, and how they walk."""

from dataclasses import dataclass

import numpy as np

from scenarios.generators.tr38901 import Environment


@dataclass(frozen=True)
class Users:
    """Each array is (n,). An outdoor user is on floor 0, with no depth and no entry loss."""

    place: np.ndarray
    heading: np.ndarray  # of length 1
    indoor: np.ndarray
    floor: np.ndarray
    depth_m: np.ndarray
    entry_loss_db: np.ndarray

    @classmethod
    def at(
        cls, places: np.ndarray, indoor_share: float, model: Environment, rng: np.random.Generator
    ) -> "Users":
        count = len(places)
        indoor = rng.random(count) < indoor_share
        floors = rng.integers(4, 9, count)
        depth_m = rng.uniform(0, 25, (2, count)).min(axis=0)
        wall_db = model.wall_loss_db(rng.random(count) < 0.5, rng.standard_normal(count))
        return cls(
            place=places,
            heading=np.exp(2j * np.pi * rng.random(count)),
            indoor=indoor,
            floor=np.where(indoor, rng.integers(0, floors), 0),
            depth_m=np.where(indoor, depth_m, 0),
            entry_loss_db=np.where(indoor, wall_db + 0.5 * depth_m, 0),
        )

    @classmethod
    def joined(cls, groups: list["Users"]) -> "Users":
        names = vars(groups[0])
        return cls(**{name: np.concatenate([vars(one)[name] for one in groups]) for name in names})

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Users":
        return Users(**{name: array[chosen] for name, array in vars(self).items()})

    def places_after(self, distance_m: float, track_m: float) -> np.ndarray:
        """Where they are after pacing so far, to and fro on a straight track."""
        along_m = track_m - abs(distance_m % (2 * track_m) - track_m)
        return self.place + along_m * self.heading
