"""Real stations beside real model output, built from their published files."""

import logging
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import rdata
import tifffile
from matplotlib.path import Path as Polygon
from scipy.spatial import KDTree

from gpytorch_phik import Ensemble

NORTHWEST = ("srft.rda", "srftGrid.rda")
VALPARAISO = ("CHIRPS5km.tif", "ValparaisoPPgis.RData", "ValparaisoPPts.RData")
BEIJING = ("pm25_ground.txt", "pm25_missing.txt", "pm25_latlng.txt")
CREDITS = f"""\
{", ".join(NORTHWEST)}: the University of Washington's mesoscale ensemble, with station reports.
  They are in the R package ensembleBMA 5.1.8 (GPL), at https://github.com/cran/ensembleBMA
{", ".join(VALPARAISO)}: CHIRPS satellite rainfall, and Chilean gauges.
  They are in the R package RFmerge 0.1-10 (GPL), at https://github.com/cran/RFmerge
{", ".join(BEIJING)}: AQI-36, of Yi et al. (2016) at Microsoft Research.
  They are in data/pm25/SampleData at https://github.com/LMZZML/PriSTI, which states no licence"""

FORECASTS = ["CMCG", "ETA", "GASP", "GFS", "JMA", "NGPS", "TCWB", "UKMO"]
POSITION = ["latitude", "longitude"]
NO_HEIGHT = -9999


@dataclass(frozen=True)
class Network:
    """N stations at T times, and a simulator's fields."""

    x: np.ndarray  # (N, 2), latitude and longitude
    y: np.ndarray  # (T, N), with NaN for gaps
    height: np.ndarray | None  # (N,)
    nodes: np.ndarray | list[np.ndarray]  # The fields' points (P, 2), or the axes of their grid
    runs: np.ndarray
    background: np.ndarray | None = None  # The simulator's own field for each time
    rain: bool = False  # or any other field that cannot be negative

    def ensemble(self, fields: np.ndarray) -> Ensemble:
        build = Ensemble.from_grid if isinstance(self.nodes, list) else Ensemble.from_points
        return build(fields, self.nodes)

    def at_stations(self, fields: np.ndarray) -> np.ndarray:
        """Two or more fields, interpolated to the stations: (K, N)."""
        ensemble = self.ensemble(fields)
        anomalies = ensemble.features(self.x).numpy().T * np.sqrt(len(fields) - 1)
        return ensemble.mean(self.x).numpy() + anomalies

    def part(self, times: np.ndarray, stations: np.ndarray) -> "Network":
        x, y, height = self.x[stations], self.y[times][:, stations], self.height[stations]
        return replace(self, x=x, y=y, height=height, background=self.background[times])


def flat(x: np.ndarray) -> np.ndarray:
    """Positions on a plane, in degrees of latitude."""
    return x * [1, np.cos(np.radians(x[:, 0].mean()))]


def read_r(path: Path):
    with warnings.catch_warnings():  # It warns of text encodings and of R classes that it lacks.
        warnings.simplefilter("ignore")
        (data,) = rdata.read_rda(path).values()
    return data.rename(columns=str) if hasattr(data, "columns") else data


def reports(folder: Path):
    return read_r(folder / "srft.rda").astype({"date": str, "station": str})


def northwest_days(folder: Path, names=None) -> Network:
    """Air temperature in February 2004 at the stations `names`, or else at 200 random ones.

    The fields are the means of eight forecasts at the stations. January's are the runs.
    """
    table = reports(folder)
    table["forecast"] = table[FORECASTS].mean(axis=1)
    groups = table.groupby("station")
    stations = groups[[*POSITION, "elevation"]].first()
    if names is None:
        fixed = (groups[POSITION].nunique() == 1).all(axis=1)
        suitable = stations[(groups.size() >= 40) & fixed & (stations.elevation != NO_HEIGHT)]
        suitable = suitable.drop_duplicates(POSITION).index
        names = np.sort(np.random.default_rng(0).choice(suitable, 200, replace=False))
    x, height = stations.loc[names, POSITION].to_numpy(), stations.elevation[names].to_numpy()
    wide = table.pivot(index="date", columns="station", values=["observation", "forecast"])
    y, fields = (wide[key][names].to_numpy(copy=True) for key in ("observation", "forecast"))
    # A missing report has no forecast either. It gets its usual one, plus its neighbours' anomaly.
    usual, plane = np.nanmean(fields, 0), flat(x)
    for field in fields:
        gap = np.isnan(field)
        nearest = KDTree(plane[~gap]).query(plane[gap], 5)[1]
        field[gap] = usual[gap] + (field - usual)[~gap][nearest].mean(1)
    january = wide.index < "20040201"
    return Network(x, y[~january], height, x, fields[january], fields[~january])


def northwest_one_day(folder: Path) -> Network:
    """Air temperature on 31 January 2004, and eight forecasts of it on 89 x 92 nodes."""
    grid, table = read_r(folder / "srftGrid.rda"), reports(folder)
    nodes, table = grid[POSITION].to_numpy(), table[table.date == "2004013100"]
    inner = nodes.reshape(89, 92, 2)[1:-1, 1:-1]  # Stations in the outer cells are left out.
    outline = np.concatenate([inner[0], inner[:, -1], inner[-1, ::-1], inner[::-1, 0]])
    table = table[Polygon(outline).contains_points(table[POSITION].to_numpy())]
    x, height = table[POSITION].to_numpy(), table.elevation.to_numpy(copy=True)
    lacking, plane = height == NO_HEIGHT, flat(x)  # These get the nearest station's height.
    height[lacking] = height[~lacking][KDTree(plane[~lacking]).query(plane[lacking])[1]]
    y = table.observation.to_numpy()[None]
    return Network(x, y, height, nodes, grid[FORECASTS].to_numpy().T)


def valparaiso_rain(folder: Path) -> Network:
    """Daily rain at 34 gauges. Every other wet day is a run, and the rest are scored."""
    gauges = read_r(folder / "ValparaisoPPgis.RData")
    y = np.asarray(read_r(folder / "ValparaisoPPts.RData"))
    y = np.where(np.isnan(y), np.nan, y)  # R's NA is a NaN of which NumPy warns.
    logging.getLogger("tifffile").setLevel(logging.ERROR)  # It objects to the mark for the sea.
    fields = tifffile.imread(folder / "CHIRPS5km.tif").transpose(2, 0, 1)[:, ::-1]
    fields = np.where(fields >= 0, fields, np.nan).astype(float)
    rows, columns = (0.05 * (np.arange(size) + 0.5) for size in fields.shape[1:])
    axes = [-32 - rows[::-1], -71.85 + columns]
    wet = np.flatnonzero((np.nanmean(y, 1) > 0.2) | (np.nanmean(fields, (1, 2)) > 0.5))
    x = gauges[["lat", "lon"]].to_numpy()
    return Network(x, y[wet[1::2]], None, axes, fields[wet[::2]], fields[wet[1::2]], rain=True)


def beijing(folder: Path) -> tuple[Network, np.ndarray, np.ndarray]:
    """A year of hourly PM2.5 at 36 stations, which readings to hide, and which of those to score.

    There is no simulator, so the runs are 60 complete hours outside the months that are scored.
    """
    whole, given = (
        pd.read_csv(folder / name, index_col="datetime", parse_dates=True) for name in BEIJING[:2]
    )
    x = pd.read_csv(folder / BEIJING[2])[POSITION].to_numpy()
    hidden, in_scored_month = given.isna().to_numpy(), whole.index.month % 3 == 0
    complete = given[~in_scored_month].dropna().to_numpy(float)
    runs = complete[np.linspace(0, len(complete) - 1, 60).astype(int)]
    network = Network(x, whole.to_numpy(float), None, x, runs, rain=True)
    return network, hidden, hidden & in_scored_month[:, None]
