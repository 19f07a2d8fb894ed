"""Where the masts and the users stand, and which masts a user hears.

Places are complex: x + j y, in metres.
"""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from scenarios.generators.coordinates import SECTORS_DEG, stations_at
from scenarios.generators.registry import UrbanOptions
from scenarios.generators.tr38901 import Environment
from scenarios.limits import check_sparse_size

HEARD_RINGS = 4
HEARD_SITES = 61  # those within four rings. Hearing 331 would lower the median SIR by 0.05 dB
SIXTH_TURN = np.exp(1j * np.pi / 3)


class Sites(ABC):
    """Masts at `places`, and for each station its mast and its azimuth."""

    def __init__(
        self, places: np.ndarray, site_of: np.ndarray, azimuth_deg: np.ndarray, distance_m: float
    ) -> None:
        self.distance_m = distance_m
        self.places, self.site_of, self.azimuth_deg = places, site_of, azimuth_deg
        by_site = np.argsort(site_of, kind="stable")
        sites = site_of[by_site]
        sector = np.arange(len(sites)) - np.searchsorted(sites, sites)
        self.stations = np.full((len(places), sector.max() + 1), -1)
        """Each site's stations, padded with −1."""
        self.stations[sites, sector] = by_site
        self.most_heard = min(len(places), HEARD_SITES) * self.stations.shape[1]

    @abstractmethod
    def heard_at(self, places: np.ndarray) -> np.ndarray:
        """(n, sites): the sites that each place hears. They are its whole network."""

    @abstractmethod
    def nearest_m(self, places: np.ndarray) -> np.ndarray:
        """Each place's distance to the nearest site."""

    @abstractmethod
    def scatter(self, sites: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random place near each of these sites."""

    def offsets(self, places: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """(n, sites): each place as seen from each of its sites."""
        return places[:, None] - self.places[sites]


class Lattice(Sites):
    """Rings of three-sector sites, wrapped around so that no cell is at an edge.

    Each sector points at a neighbouring site; pointing between two lowers the SIR by up to 0.8 dB.
    """

    def __init__(self, rings: int, distance_m: float) -> None:
        self._rings, self._count = rings, site_count(rings)
        self._step = distance_m * np.exp(1j * np.radians(SECTORS_DEG[0]))
        a, b = _within(rings)
        places = np.empty(self._count, complex)
        places[self._number(a, b)] = self._place(a, b)
        sectors = np.tile(SECTORS_DEG, self._count)
        super().__init__(places, np.repeat(np.arange(self._count), 3), sectors, distance_m)
        self._repeat = self._place(rings + 1, rings)

    def heard_at(self, places: np.ndarray) -> np.ndarray:
        a, b = _nearest_point(places / self._step)
        da, db = _within(min(self._rings, HEARD_RINGS))
        return self._number(a[:, None] + da, b[:, None] + db)

    def nearest_m(self, places: np.ndarray) -> np.ndarray:
        return np.abs(places - self._place(*_nearest_point(places / self._step)))

    def scatter(self, sites: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        # These rhombuses cover the plane exactly four times, so all sites give an even drop.
        return self.places[sites] + self._place(*rng.uniform(-1, 1, (2, len(sites))))

    def offsets(self, places: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """From the nearest image of each site. The images form a coarser lattice."""
        offsets = super().offsets(places, sites)
        a, b = _nearest_point(offsets / self._repeat)
        return offsets - self._repeat * (a + b * SIXTH_TURN)

    def _place(self, a: np.ndarray | int, b: np.ndarray | int) -> np.ndarray:
        return self._step * (a + b * SIXTH_TURN)

    def _number(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a + (3 * self._rings + 2) * b) % self._count


class OwnSites(Sites):
    """Stations at the user's coordinates, without wrap-around. Those at one place share a mast."""

    def __init__(self, xy_m: np.ndarray, azimuth_deg: np.ndarray, distance_m: float) -> None:
        from scipy.spatial import KDTree

        places, site_of = np.unique(from_xy(xy_m), return_inverse=True)
        super().__init__(places, site_of, azimuth_deg, distance_m)
        self._tree = KDTree(to_xy(places))

    def heard_at(self, places: np.ndarray) -> np.ndarray:
        nearest = range(1, min(len(self.places), HEARD_SITES) + 1)
        return self._tree.query(to_xy(places), list(nearest))[1]

    def nearest_m(self, places: np.ndarray) -> np.ndarray:
        return self._tree.query(to_xy(places))[0]

    def scatter(self, sites: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        area, turn = rng.random((2, len(sites)))
        return self.places[sites] + self.distance_m * np.sqrt(area / 3) * np.exp(2j * np.pi * turn)


def place_sites(given: UrbanOptions) -> Sites:
    """The given sites, or so many sectors around the centre. Only whole rings wrap around."""
    distance_m = given.site_distance_m
    if given.sites is not None:
        return OwnSites(*stations_at(given.sites), distance_m)
    count = given.stations or 3 * site_count(given.ring_count)
    check_sparse_size(count, 1, 1, 1)
    rings = next(r for r in itertools.count() if 3 * site_count(r) >= count)
    lattice = Lattice(rings, distance_m)
    if count == len(lattice.site_of):
        return lattice
    places = lattice.places[lattice.site_of]
    steps = np.round(places / distance_m, 6)  # so that rounding errors break no tie
    chosen = np.lexsort((np.angle(steps) % (2 * np.pi), np.round(np.abs(steps), 3)))[:count]
    return OwnSites(to_xy(places[chosen]), lattice.azimuth_deg[chosen], distance_m)


def site_count(rings: int) -> int:
    return 3 * rings * (rings + 1) + 1


def from_xy(xy_m: np.ndarray) -> np.ndarray:
    return xy_m[:, 0] + 1j * xy_m[:, 1]


def to_xy(places: np.ndarray) -> np.ndarray:
    return np.column_stack([places.real, places.imag])


def _within(rings: int) -> tuple[np.ndarray, np.ndarray]:
    """The lattice points a + b e^{j60°} within so many rings of 0."""
    a, b = np.mgrid[-rings : rings + 1, -rings : rings + 1]
    inside = np.abs(a + b) <= rings
    return a[inside], b[inside]


def _nearest_point(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lattice point a + b e^{j60°} nearest to each place. It is in the row below or above."""
    below = np.floor(places.imag / SIXTH_TURN.imag)
    b = np.stack([below, below + 1])
    a = np.round(places.real - b / 2)
    distance = np.abs(places - a - b * SIXTH_TURN)
    upper = distance[1] < distance[0]
    return np.where(upper, a[1], a[0]).astype(int), (below + upper).astype(int)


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
    def concatenate(cls, groups: list["Users"]) -> "Users":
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
