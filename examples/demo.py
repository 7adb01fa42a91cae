"""Where should thirty sensors go?

The prior alone places them, and their readings then give a month's sea-surface temperature. The
sensors are simulated, and the ensemble is the earlier months of the same record: past states, not
simulation runs. The data is the Met Office's OSTIA analysis from the iris-sample-data package,
British Crown copyright, under the Open Government Licence.
"""

import argparse
from pathlib import Path

import numpy as np

from gpytorch_phik import Ensemble, HybridGP, plots, select_sensors
from solvers import records

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the figure")
output = parser.parse_args().output

record = records.load("ostia")
ensemble = Ensemble.from_xarray(record.members, member_dim="time")
truth = record.truths[-1]

prior = HybridGP(None, None, ensemble)  # learned from the earlier months alone
positions = select_sensors(prior, 30)
sensors = (ensemble.nodes == positions[:, None]).all(-1).nonzero()[:, 1].numpy()
unobserved = np.setdiff1d(record.valid, sensors)

model = HybridGP(positions, truth.values.ravel()[sensors], ensemble)
prediction = model.predict()

error, prior_error, stddev = (
    field.ravel()[unobserved]
    for field in (
        prediction.mean.numpy() - truth.values,
        ensemble.mean().numpy() - truth.values,
        prediction.stddev.numpy(),
    )
)
month = truth.time.dt.strftime("%B %Y").item()
print(f"Sea-surface temperature of {month}, from {ensemble.num_members} earlier months")
print(f"  RMS error of the ensemble mean: {np.sqrt(np.mean(prior_error**2)):.2f} K")
print(f"  RMS error with 30 sensors:      {np.sqrt(np.mean(error**2)):.2f} K")
print(f"  95% intervals cover {np.mean(np.abs(error) < 1.96 * stddev):.1%} of the unobserved nodes")

figure = plots.plot_reconstruction(model, truth=truth.values)[0].figure
figure.suptitle(f"{month}. Data: Met Office OSTIA, British Crown copyright")
output.mkdir(parents=True, exist_ok=True)
figure.savefig(output / "demo.png", dpi=100)
print(f"Saved {output / 'demo.png'}")
