"""How warm was a region, from stations with gaps?

A long table of buoy reports becomes monthly maps, filled records and the mean temperature of the
Niño 3.4 region, each with error bars. The buoys are simulated: they read the Met Office's OSTIA
analysis (British Crown copyright, Open Government Licence), each with an offset of its own, with
noise, and with a fifth of its reports missing. The model is told neither the offsets nor the noise.
Earlier months of the analysis stand in for simulation runs.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from gpytorch_phik import Ensemble, StationGP, plots
from solvers import records

record = records.load("ostia")
past, truth = (part.sel(longitude=slice(160, 275)) for part in (record.members, record.truths))

rng = np.random.default_rng(0)
sea = truth.stack(buoy=["latitude", "longitude"]).dropna("buoy").reset_index("buoy")
buoys = sea.isel(buoy=rng.choice(sea.sizes["buoy"], 25, replace=False))
reports = buoys + rng.normal(0, 0.3, 25) + rng.normal(0, 0.1, buoys.shape)
table = reports.to_dataframe("sst").reset_index().sample(frac=0.8, random_state=0)
table = table[["time", "buoy", "latitude", "longitude", "sst"]]  # a row for each report
print(table.head(3))

ensemble = Ensemble.from_xarray(past, member_dim="time")
model = StationGP(table, "sst", ensemble, station="buoy")
filled = model.fill().to_xarray()

inside = (abs(past.longitude - 215) <= 25) * np.cos(np.radians(past.latitude))
weights = inside / inside.sum()
index, true_index = model.weighted_sum(weights), truth.weighted(weights).mean(weights.dims)
error = index.mean.numpy() - true_index.values
print(f"Regional mean: {np.sqrt(np.mean(error**2)):.2f} K off, +- {index.stddev.mean():.2f} K")

figure, axes = plt.subplot_mosaic("MM;BR", figsize=(10, 5), layout="constrained")
last = model.predict(times=-1).mean
plots.plot_field(ensemble, last, sensors=model.train_inputs[0], ax=axes["M"], label="K")
axes["M"].set_title("September 2010. Data: Met Office OSTIA, British Crown copyright")
buoy, months = table.buoy.value_counts().idxmin(), filled.indexes["time"]
one = filled.isel(point=buoy)
for ax, mean, stddev, true, title in [
    (axes["B"], one["mean"], one["stddev"], reports[:, buoy], "One buoy, with its gaps filled"),
    (axes["R"], index.mean, index.stddev, true_index, "Niño 3.4"),
]:
    ax.errorbar(months, mean, 1.96 * stddev, fmt=".", label="Estimate, 95% interval")
    ax.plot(months, true, "k", linewidth=0.8, label="Truth")
    ax.set(title=title, ylabel="K")
    ax.tick_params("x", rotation=30)
axes["R"].legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/station_network.png")
