"""Draw the README's picture: ``python docs/images/beam.py``."""

import io
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image
from scipy import stats

import dask_rare as dr

inputs = {"strength": stats.lognorm(0.1, scale=300), "load": stats.gumbel_r(60, 8)}
beam = dr.Model(lambda strength, load: strength - load, inputs)
result = dr.estimate(beam < 0, dr.Splitting(n=20_000), seed=1)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")
result.plot("tail", ax=left).set(xlabel="margin", ylabel="probability of a smaller margin")
result.plot("inputs", ax=right)
figure.savefig(drawn := io.BytesIO(), dpi=150)
small = Image.open(drawn).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE, kmeans=3)
small.save(Path(__file__).with_suffix(".png"), optimize=True)
